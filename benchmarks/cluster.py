"""Does an MSE with a refitted model scale over Dask workers, and survive the loss of one?

python benchmarks/cluster.py [ITERATIONS]
"""

import sys
import time

import cloudpickle
import xarray as xr
from distributed import Client, LocalCluster

import bayesfish as bf


class Counting(Client):
    """Notes the size of each task, which carries all that its chunk needs."""

    tasks = []

    def submit(self, function, *arguments, **options):
        self.tasks.append(len(cloudpickle.dumps((function, arguments))))
        return super().submit(function, *arguments, **options)


def main() -> None:
    iterations = int(sys.argv[1]) if sys.argv[1:] else 60
    model = bf.model("sam")
    fit = model.optimize(bf.datasets.load("cod"), seed=1)
    om, small = (bf.condition(fit, iterations=n, seed=1) for n in (iterations, 4))
    procedures, results = {"SAM": bf.Procedure(estimator=model, rule=bf.ICESRule())}, []
    for workers, kill in ((1, False), (2, False), (2, True)):
        cluster = LocalCluster(n_workers=workers, threads_per_worker=1, dashboard_address=None)
        with cluster, Counting(cluster) as client:
            bf.evaluate(small, procedures, years=2, seed=1, client=client, chunk_size=1)
            victims = list(cluster.workers.values())[:kill]

            def progress(_, done, total, victims=victims):
                if victims and done >= total / 4:
                    victims.pop().process.process.kill()

            client.tasks.clear()
            began = time.perf_counter()
            run = {"client": client, "chunk_size": 5, "progress": progress}
            results.append(bf.evaluate(om, procedures, years=10, seed=1, **run))
            print(
                f"{workers} workers{', one killed' * kill}: {time.perf_counter() - began:.1f} s; "
                f"{max(client.tasks):,} bytes a chunk"
            )
        xr.testing.assert_identical(results[0].data, results[-1].data)
    print("All three gave the same numbers.")


if __name__ == "__main__":
    main()
