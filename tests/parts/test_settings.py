"""Settings are checked against their declarations, and the real-valued ones can be JAX arrays."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import NAMES, slowly

import jaxshade as js
from jaxshade import study
from jaxshade.algorithms.registry import resolve
from jaxshade.core.declarations import Scalar, number
from jaxshade.parts.repair import Midpoint
from jaxshade.parts.schedules import Linear, Steps
from jaxshade.storage.identity.settings import describe_settings

ALL = (
    *NAMES,
    "shade-ils:version=paper",
    "shade-ils:version=ihdels",
    "shade-ils:version=ihdels-program",
    "shade-ils:gradient=autodiff",
)
BOUNDS = np.array([(-5.0, 3)] * 3)


def rugged(x):
    return jnp.sum(x**2 + jnp.abs(jnp.sin(5 * x - 1)))


def solve(recipe, dtype=np.float64, **options):
    return js.minimize(rugged, BOUNDS.astype(dtype), recipe, **{"max_evals": 400} | options).fun


def traceable(recipe):
    return [name for name, declaration in recipe.declarations().items() if declaration.limits]


@pytest.mark.parametrize("name", ALL)
def test_every_setting_is_declared_and_every_real_one_is_a_leaf(name):
    recipe = resolve(name)
    assert recipe.declarations().keys() == recipe.settings().keys() - {"name"}
    assert jax.tree.leaves(recipe) == []
    for setting, value in recipe.settings().items():
        if setting in traceable(recipe):
            assert jax.tree.leaves(recipe.replace(**{setting: jnp.asarray(value if value == 0 else 0.5)}))
        elif setting != "name":
            assert not isinstance(value, float) or setting in ("archive_rate", "neighbourhood_share")
            with pytest.raises(TypeError, match=f"{setting} cannot be a JAX array.*loop in Python"):
                recipe.replace(**{setting: jnp.asarray(5)})


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"initial_f": 2}, ValueError, "initial_f must be a number from 0 to 1, but is 2."),
        ({"initial_f": np.array(1.5)}, ValueError, "initial_f must be a number from 0 to 1, but is 1.5."),
        ({"initial_f": None}, TypeError, "initial_f must be a number from 0 to 1, but is None."),
        ({"last_slot": True}, TypeError, "last_slot must be a number from 0 to 1, but is True."),
        ({"pbest_weight": np.inf}, ValueError, "pbest_weight must be a number of at least 0, but is inf."),
        ({"memory_size": "D"}, TypeError, "memory_size must be a whole number of at least 1, but is 'D'."),
        ({"pbest_minimum": 0}, ValueError, "pbest_minimum must be a whole number of at least 2, but is 0."),
        ({"weighted": 1}, ValueError, "weighted must be one of True, False, but is 1."),
        ({"pbest_shar": 0.1}, ValueError, "Did you mean 'pbest_share'"),
    ],
)
def test_a_bad_constant_is_refused(settings, error, message):
    with pytest.raises(error, match=message):
        js.jso(**settings)


def test_a_bad_array_is_refused():
    for value in (1.5, np.nan):
        with pytest.raises(ValueError, match=f"f_max must be a number from 0 to 1, but is {value}"):
            js.jso(f_max=jnp.asarray(value))
    for value in (True, 1j):
        with pytest.raises(TypeError, match="a real one"):
            js.jso(f_max=jnp.asarray(value))
    for several in (np.zeros(3), jnp.zeros(3), Linear(jnp.zeros(3), 1)):
        with pytest.raises(TypeError, match=r"f_max must be a number.*shape \(3,\).*jax\.vmap"):
            solve(js.jso(f_max=several))
    with pytest.raises(ValueError, match="pbest_minimum"):
        js.lshade44(pbest_distinct_until=jnp.asarray(0.5))
    with pytest.raises(TypeError, match="population_size returns cannot be a JAX array"):
        jax.eval_shape(lambda n: solve(js.jso(population_size=lambda dim: n * dim)), 5.0)


def test_is_valid_checks_what_is_traced():
    def valid(make, values, dtype=np.float32):
        with jax.numpy_dtype_promotion("strict"):
            return jax.jit(jax.vmap(lambda value: make(value).is_valid()))(np.array(values, dtype)).tolist()

    assert valid(lambda p: js.jso(pbest_share=p), [-0.1, 0, 1, 1.1, np.nan]) == [0, 1, 1, 0, 0]
    assert valid(lambda w: js.jso(pbest_weight=w, f_max=w / 10), [9, 11]) == [1, 0]
    assert valid(lambda w: js.jso(pbest_weight=w), [1e30, np.inf]) == [1, 0]
    assert valid(lambda n: js.lshade44(prior_wins=n), [0, 1], np.int32) == [0, 1]
    assert valid(lambda k: js.lsrtde(rank_pressure=k), [0.0099, 0.01]) == [0, 1]
    assert valid(lambda t: js.lshade44(pbest_distinct_until=t), [0, 0.5]) == [1, 0]
    assert valid(lambda s: js.shade_ils(threshold=s), [0.5, 2]) == [1, 0]
    assert js.jso(pbest_share=jnp.asarray(0.2)).is_valid() is np.True_


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        pytest.param(name, dtype, marks=[] if (name, dtype) == ("jso-pwi", "float32") else pytest.mark.slow)
        for name in ALL
        if traceable(resolve(name))
        for dtype in ("float32", "float64")
    ],
)
def test_all_real_settings_can_be_swept_at_once_in_the_other_precision(name, dtype):
    recipe = resolve(name)
    shape = jax.ShapeDtypeStruct((2,), "float32" if dtype == "float64" else "float64")
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        sweep = jax.vmap(lambda settings: solve(recipe.replace(**settings), dtype))
        found = jax.eval_shape(sweep, dict.fromkeys(traceable(recipe), shape))
    assert (found.shape, found.dtype) == ((2,), dtype)


def test_numpy_numbers_are_constants_of_the_searchs_dtype():
    recipe = js.jso(learning_rate=np.float64(0.3), initial_f=np.array(0.4), f_max=Linear(np.float64(1), 0.5))
    assert jax.tree.leaves(recipe) == []
    with jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(lambda: solve(recipe, np.float32)).dtype == np.float32


SWEEPS = {
    "a number": lambda p: js.jso(pbest_share=p),
    "a schedule": lambda p: js.jso(pbest_share=lambda t: p * (1 - t / 2)),
    "our schedules": lambda p: js.jso(pbest_share=Linear(p, 0.1), f_max=Steps((p, 1.0), until=(0.5,))),
    "the population": lambda p: js.jso(population_schedule=lambda t, n: n * (1 - p * t)),
    "the memories": lambda p: js.lshade44(cr_deviation=p, learning_rate=p, reset_below=p / 4),
    "L-SRTDE": lambda p: js.lsrtde(rank_pressure=10 * p),
    "SHADE-ILS": lambda p: js.shade_ils(
        population_size=10, long_evals=20, evolution_evals=20, mts_step=p, threshold=p, restart_noise=p
    ),
}


@pytest.mark.parametrize("kind", ["a number", *slowly(*list(SWEEPS)[1:])])
def test_a_sweep_is_one_program_and_equals_the_plain_calls(kind, compilations):
    make, values = SWEEPS[kind], np.linspace(0.05, 0.9, 100)
    with compilations() as compiled:
        swept = np.asarray(jax.jit(jax.vmap(lambda value: solve(make(value))))(values))
    assert sum(event.endswith("mlir_module_duration") for event in compiled) == 1
    assert len(set(swept)) > 20
    # A call under `jit` is compiled differently, so the last bits may differ.
    np.testing.assert_allclose(swept[30], solve(make(float(values[30]))), rtol=1e-6, atol=1e-15)


@pytest.mark.slow
def test_a_new_value_compiles_nothing(compilations):
    one, other = jnp.asarray(0.1), jnp.asarray(0.6)
    first = solve(js.jso(pbest_share=one))
    with compilations() as compiled:
        second = solve(js.jso(pbest_share=other))
    assert not compiled
    assert first != second == solve(js.jso(pbest_share=0.6))


@pytest.mark.slow
def test_a_recipe_is_an_argument_of_jit_and_vmap():
    shares = jnp.array([0.1, 0.6])
    expected = [solve(js.jso(pbest_share=share)) for share in shares]
    stacked = jax.vmap(lambda share: js.jso(pbest_share=share))(shares)
    np.testing.assert_allclose(jax.vmap(solve)(stacked), expected, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(solve)(js.jso(pbest_share=shares[1])), expected[1], rtol=1e-6)


def test_a_recipe_keeps_its_structure_whatever_its_leaves_become():
    recipe = js.jso(pbest_share=jnp.asarray(0.25))
    for leaf in (0, object(), np.zeros(2)):
        assert jax.tree.structure(jax.tree.map(lambda _, x=leaf: x, recipe)) == jax.tree.structure(recipe)


@dataclasses.dataclass(frozen=True)
class Mine(Midpoint):
    share: Scalar = number(0.5, 0, 1, "A user's own setting.")


def test_an_array_stands_for_the_equal_number():
    def make(value):
        return js.jso(initial_f=value, f_max=Steps((value, 1.0), until=(0.5,)), crossover=(Mine(value),))

    plain, held = make(0.25), make(jnp.asarray(0.25))
    assert plain == held == pickle.loads(pickle.dumps(held)) != make(jnp.asarray(0.5))
    assert hash(plain) == hash(held)
    assert describe_settings(held) == describe_settings(plain)


@pytest.mark.slow
def test_checkpoints_and_studies_take_an_array_for_the_equal_number(tmp_path):
    held, plain, other = (js.jso(initial_f=value) for value in (jnp.asarray(0.25), 0.25, jnp.asarray(0.5)))
    checkpoint = tmp_path / "saved.npz"
    assert solve(held, checkpoint=checkpoint) == solve(plain, checkpoint=checkpoint)
    with pytest.raises(ValueError, match=r"'0\.25'.*'0\.5'"):
        solve(other, checkpoint=checkpoint)

    options = {"problems": study.Problem("rugged", rugged, BOUNDS), "runs": 2, "max_evals": 400}
    for recipe in (held, plain):
        study.run(recipe, **options, out=tmp_path / "study")
    with pytest.raises(ValueError, match=r"initial_f is 0\.25 there and 0\.5 now"):
        study.run(other, **options, out=tmp_path / "study")
