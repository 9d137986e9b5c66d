#!/usr/bin/env bash
# Make a virtual environment in FOLDER whose Python is Debian's for arm64, run by qemu-user.
# It needs apt and qemu-aarch64, but not root.
set -euo pipefail
rm -rf "$1"
mkdir -p "$1"/{apt/lists/partial,apt/archives/partial,root,bin}
folder=$(realpath "$1")
command -v qemu-aarch64 >/dev/null || { echo "qemu-aarch64 is missing; install qemu-user" >&2; exit 1; }

touch "$folder/apt/status"
apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
    -o "Dir::State=$folder/apt" -o "Dir::State::status=$folder/apt/status" -o "Dir::Cache=$folder/apt"
    -o "APT::Sandbox::User=$(id -un)")
"${apt[@]}" update
"${apt[@]}" install --yes --download-only --no-install-recommends python3 libstdc++6
for package in "$folder"/apt/archives/*.deb; do
    dpkg-deb --extract "$package" "$folder/root"
done
[ -e "$folder/root/lib" ] || ln -s usr/lib "$folder/root/lib"

# With its own name as the program's, the script is also what starts Python's subprocesses.
cat >"$folder/bin/python" <<END
#!/bin/sh
exec qemu-aarch64 -cpu cortex-a72 -L "$folder/root" -0 "$folder/bin/python" "$folder/root/usr/bin/python3" "\$@"
END
chmod +x "$folder/bin/python"
echo "home = $folder/root/usr/bin" >"$folder/pyvenv.cfg"
