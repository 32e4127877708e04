"""A user's own parts: in every way of running, and with the usual mistakes."""

import dataclasses
from typing import NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxshade as js
from jaxshade import parts, study

BOX, TWEAK = [(-5, 5)] * 3, {"factor": 1.0}


def sphere(x):
    return jnp.sum((x - 1) ** 2)


class Rate(NamedTuple):
    f: float
    generations: int


@dataclasses.dataclass(frozen=True)
class Averaged(parts.Part):
    speed: float = parts.number(0.1, 0, 1, "How fast F follows its successes.")

    def init(self, generation):
        return Rate(0.5, 0)

    def apply(self, state, generation, trials):
        return trials.with_(f=TWEAK["factor"] * state.f + 0.1 * generation.random.normal(), cr=0.9)

    def learn(self, state, generation, trials, outcome):
        mean = jnp.where(outcome.success.any(), parts.lehmer_mean(abs(trials.f), outcome.gain), state.f)
        return Rate(state.f + self.speed * (mean - state.f), state.generations + 1)


def mine(part=None, **settings):
    return js.jso(name="mine", population_size=12, parameters=part or Averaged(), **settings)


def changed(**methods):
    return mine(type("Faulty", (Averaged,), methods)())


def trace(recipe):
    jax.eval_shape(lambda: js.minimize(sphere, BOX, recipe, max_evals=100).fun)


@pytest.mark.slow
def test_a_part_that_reads_other_data_is_neither_stale_nor_taken_for_the_stored_one(
    tmp_path, monkeypatch, compilations
):
    def solve(**options):
        return float(js.minimize(sphere, BOX, mine(), max_evals=600, **options).fun)

    first = solve(checkpoint=tmp_path / "run.npz")
    with compilations() as compiled:
        assert solve(checkpoint=tmp_path / "again.npz") == first < 0.1
    assert not compiled
    assert solve(checkpoint=tmp_path / "run.npz") == first
    monkeypatch.setitem(TWEAK, "factor", 1.01)
    with pytest.raises(ValueError, match="what its parts do"):
        solve(checkpoint=tmp_path / "run.npz")
    assert solve(checkpoint=tmp_path / "other.npz") != first


@pytest.mark.slow
def test_a_study_resumes_with_a_part_that_is_written_anew_but_not_with_an_edited_one(tmp_path):
    def run(cr):
        recipe = changed(apply=lambda self, state, generation, trials: trials.with_(f=state.f, cr=cr))
        return study.run(
            {"mine": recipe}, [study.Problem("sphere", sphere, BOX)], runs=2, max_evals=200, out=tmp_path
        )

    assert (
        run(0.9).cell("mine", "sphere").record["seconds"] == run(0.9).cell("mine", "sphere").record["seconds"]
    )
    with pytest.raises(ValueError, match="what its parts do"):
        run(0.8)


@pytest.mark.slow
def test_its_settings_can_be_swept_and_it_travels_by_value():
    recipe = cloudpickle.loads(cloudpickle.dumps(changed()))
    found = jax.vmap(lambda speed: js.minimize(sphere, BOX, recipe.replace(speed=speed), max_evals=600))(
        jnp.array([0.0, 0.5, 2.0])
    )
    assert found.fun[0] != found.fun[1]
    assert found.success.tolist() == [True, True, False]


def test_what_a_users_part_leaves_outside_is_clipped():
    recipe = mine(crossover=parts.Binomial())
    assert js.minimize(jnp.sum, BOX, recipe, max_evals=600).x.tolist() == [-5] * 3


@pytest.mark.parametrize(
    ("methods", "error", "message"),
    [
        (
            {"apply": lambda self, s, g, trials: trials.points},
            TypeError,
            r"Faulty.apply must return trials.with_",
        ),
        ({"apply": lambda self, s, g, trials: trials.with_(f=0.5)}, ValueError, "Binomial needs 'cr'"),
        (
            {"apply": lambda self, s, g, trials: trials.with_(f=jnp.ones(3))},
            ValueError,
            r"f must have shape \(12,\)",
        ),
        (
            {"apply": lambda self, s, g, t: t.with_(f=t.notes["slot"])},
            ValueError,
            "Faulty needs 'slot'.*SuccessHistory",
        ),
        (
            {"apply": lambda self, s, g, t: t if g.t < 0.5 else None},
            TypeError,
            "cannot trace Faulty.apply.*jnp.where",
        ),
        (
            {"apply": lambda self, s, g, t: t.with_(f=np.random.default_rng().random(), cr=1)},
            ValueError,
            "generation.random",
        ),
        (
            {"learn": lambda self, s, g, trials, outcome: None},
            TypeError,
            "Faulty.learn must return a state like",
        ),
        (
            {"init": lambda self, g: Rate(0.5, jnp.ones((2, len(g.rows))))},
            ValueError,
            r"Faulty has an array of shape \(2, 12\).*Only its first axis",
        ),
    ],
)
def test_mistakes_are_named_before_any_search(methods, error, message):
    with pytest.raises(error, match=message):
        trace(changed(**methods))


@pytest.mark.parametrize(("base", "body"), [(parts.Part, {}), (Averaged, {"__annotations__": {"size": int}})])
def test_a_part_must_be_a_dataclass(base, body):
    with pytest.raises(TypeError, match=r"dataclass.* above the class Bare"):
        type("Bare", (base,), body)()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"parameters": Averaged}, r"Make one: Averaged\(\)"),
        ({"mutation": parts.OneToOne()}, "mutation takes a Part"),
        ({"selection": parts.Binomial()}, "selection takes a Selection"),
    ],
)
def test_what_is_no_part_is_refused(settings, message):
    with pytest.raises(TypeError, match=message):
        js.jso(**settings)


def divides_by_no_gain(self, state, generation, trials, outcome):
    return Rate(jnp.sum(outcome.gain * trials.f) / jnp.sum(outcome.gain), state.generations)


def averages_all_rows(self, state, generation, trials):
    spread = jnp.std(generation.population.points[:, 0])
    return trials.with_(f=0.5 + 0.1 * jnp.tanh(spread), cr=0.9)


@pytest.mark.slow
def test_the_contract_passes_a_sound_part():
    js.check_contract(mine())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"learn": divides_by_no_gain}, "The state of Faulty becomes NaN"),
        ({"apply": averages_all_rows}, "members that the population has lost"),
    ],
)
def test_the_contract_catches_an_unsound_one(methods, message):
    with pytest.raises(AssertionError, match=message):
        js.check_contract(changed(**methods))
