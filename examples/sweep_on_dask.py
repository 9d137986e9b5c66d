"""Solve for several budgets on a Dask cluster, and simulate one rule on it."""

from dask.distributed import Client

from pdisorder import Model, PhaseType, simulate, solve


def main() -> None:
    model = Model(PhaseType.erlang(20, rate=5), rate_before=3, rate_after=6)
    with Client(n_workers=2, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        jobs = [client.submit(solve, model, false_alarm=budget) for budget in (0.1, 0.01)]
        rules = client.gather(jobs)
        print(*rules, sep="\n")
        print(simulate(rules[0], 100_000, rng=1, executor=client.get_executor()))


if __name__ == "__main__":
    main()
