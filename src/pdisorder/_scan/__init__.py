"""`scan`: from a file to its alarms. It only gets counts to the engine, and tells what that found.

`_resuming` opens a `_state` and checks the `_plan` against it, and `_choices` settles what the user
left open. `_streams` reads the file, and `_feeding` gives its streams to the engine. `_summary`
writes the report's words, and `_posting` sends its incidents to an Alertmanager.
"""
