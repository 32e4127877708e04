import dataclasses
import os
from typing import NamedTuple

import psutil
import pytest
from made_up import BOX, SMALL, contents, spheres

import jaxshade as js
from jaxshade import parts, study
from jaxshade.study.running.store import Store

distributed = pytest.importorskip("distributed")


def with_a_part_that_no_worker_can_import():
    class Count(NamedTuple):
        generations: int

    @dataclasses.dataclass(frozen=True)
    class Cooling(parts.Part):
        cooling: float = parts.number(0.9, 0, 1, "By how much F falls in a generation.")

        def init(self, generation):
            return Count(0)

        def apply(self, state, generation, trials):
            return trials.with_(f=self.cooling**state.generations, cr=0.9)

        def learn(self, state, generation, trials, outcome):
            return Count(state.generations + 1)

    return js.jso(name="cooling", parameters=Cooling())


@pytest.mark.slow
def test_a_study_survives_a_killed_worker_and_equals_a_local_run(tmp_path, monkeypatch):
    problems = ["cec2017", *spheres(*range(8)), study.Problem("broken", lambda x: x, BOX)]
    call = {"algorithms": "jso", "problems": problems, "functions": 5, "dims": 10, **SMALL}
    save, killed = Store.save, []
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": str(tmp_path / "dask"),
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        pids = client.run(os.getpid)

        def save_and_kill(*arguments):
            busy = [worker for worker, tasks in client.processing().items() if tasks]
            if busy and not killed:
                killed.append(pids[busy[0]])
                psutil.Process(killed[0]).kill()
            return save(*arguments)

        monkeypatch.setattr(Store, "save", save_and_kill)
        remote = study.run(**call, client=cluster.scheduler_address, out=tmp_path / "study")
        assert killed and killed[0] not in client.run(os.getpid).values()
        again = study.run("jso", spheres(0), client=client, **SMALL)
        assert client.status == "running"
        own = study.run([with_a_part_that_no_worker_can_import()], spheres(0), client=client, **SMALL)

    local = study.run(**call)
    assert contents(remote) == contents(study.load(tmp_path / "study")) == contents(local)
    assert contents(again) == contents(local.select(function="at 0"))
    assert (
        contents(own)
        == contents(study.run([with_a_part_that_no_worker_can_import()], spheres(0), **SMALL))
        != {}
    )
    assert len(remote) == 9
    assert remote.failures == local.failures != {}
