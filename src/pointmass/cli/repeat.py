"""`pointmass repeat`."""

import argparse
import tempfile
from collections.abc import Sequence
from contextlib import chdir
from datetime import datetime
from pathlib import Path

from pointmass.cli.runs import add_store_options, fetch, store_folder
from pointmass.errors import InputError


def main(arguments: Sequence[str]) -> int:
    description = (
        "Run a finished job again from its recorded config, with freshly generated data, and compare the metrics. "
        "Exits with 1 if they differ. A config can name Python code, so repeat only runs that you trust."
    )
    parser = argparse.ArgumentParser("pointmass repeat", description=description)
    parser.add_argument("run", help="the run's folder or MLflow id")
    add_store_options(parser)
    options = parser.parse_args(arguments)

    from pointmass.training.jobs.run_folder import CONFIG, RECORD, RESULTS, RunFolder

    with tempfile.TemporaryDirectory() as scratch:
        original = RunFolder(fetch(options.run, options, [CONFIG, RECORD, RESULTS], Path(scratch)))
        config, record, expected = original.config(), original.record(), original.metrics()
        code_folder = original.code_folder()
    if not expected:
        raise InputError(f"{options.run} has not finished, so there is nothing to compare; use pointmass resume")

    from pointmass._storage.tracking.reader import store_uri
    from pointmass.evaluation.optional import warn
    from pointmass.training.jobs.kinds import job_class
    from pointmass.training.jobs.sources import Provenance, sources_to_go_on

    folder = RunFolder(Path("outputs", datetime.now().strftime("%Y-%m-%d/%H-%M-%S-%f-repeat")).resolve())
    folder.path.mkdir(parents=True)
    uri = options.tracking_uri and store_uri(options.tracking_uri, folder.path)
    config["tracking"] |= {"uri": uri, "register": None}
    # A cache would only show that a file can be read twice.
    with tempfile.TemporaryDirectory(dir=folder.path) as data:
        config["paths"] = {
            "data": data,
            "outputs": str(folder.path.parents[1]),
            "mlruns": str(store_folder(options).resolve()),
        }
        with chdir(code_folder):
            sources = sources_to_go_on(config, record)
            for uri, version in sources.models.items():
                print(f"{uri} stands for the version that the job had, {version}")
            for change in sources.changes_since(Provenance.recorded(record) or sources):
                warn(f"{change} since the job ran")
            name = f"repeat of {record['name']}"
            found = job_class(config)(config, folder.path, name, quiet=True, sources=sources).run()

    again = folder.record()
    print(f"Repeated run {record['run_id']} as {again['run_id']} in {folder.path}")
    print("The data is bit-identical." if record["data_hash"] == again["data_hash"] else "The data differs.")
    for section in ("code", "packages"):
        for name, before in record[section].items():
            if before != again[section].get(name):
                print(f"{name} was {before} and is now {again[section].get(name)}")
    if times := [key for key in expected if key.startswith("study/step_time")]:
        then, now = (1e3 * metrics[times[0]] for metrics in (expected, found))
        print(f"A step took {then:.3g} ms, and now {now:.3g} ms. Times are not compared.")
        expected = {key: value for key, value in expected.items() if key not in times}
    different = [key for key in expected if found.get(key) != expected[key]]
    for key in different[:10]:
        print(f"{key}: {expected[key]!r} before, {found.get(key)!r} now")
    print(
        f"{len(different)} of {len(expected)} metrics differ."
        if different
        else f"All {len(expected)} metrics match exactly."
    )
    return 1 if different else 0
