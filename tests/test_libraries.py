"""Fits with the libraries that JAX's users bring, and the derivatives of their optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxshade as js

diffrax, eqx, linen = map(pytest.importorskip, ["diffrax", "equinox", "flax.linen"])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = np.linspace(0.2, 2, 10)
START = {"y": 0.5}
NOISE = 0.01 * np.cos(7 * np.arange(10))


def logistic(p):
    """The solution of y' = ay + by²."""
    growth = START["y"] * jnp.exp(p[0] * TIMES)
    return p[0] * growth / (p[0] - p[1] * (growth - START["y"]))


def field(t, y, p):
    return p[0] * y + START.get("sign", 1) * p[1] * y**2


def integrated(p, **options):
    controller, saved = diffrax.PIDController(rtol=1e-9, atol=1e-9), diffrax.SaveAt(ts=TIMES)
    problem = diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, 2.0, 0.01, START["y"], p
    return diffrax.diffeqsolve(
        *problem, saveat=saved, stepsize_controller=controller, max_steps=200, **options
    ).ys


def fit_ode(data, **options):
    def misfit(p, data):
        return jnp.sum((integrated(p, **options) - data) ** 2)

    return js.minimize(misfit, [(0.1, 3), (-2, 2)], "jso", args=(data,), max_evals=1500)


def test_diffrax_fits_and_follows_what_its_field_reads(compilations, monkeypatch):
    data = logistic([1.5, -0.7])
    np.testing.assert_allclose(fit_ode(data, throw=False).x, [1.5, -0.7], atol=1e-3)
    monkeypatch.setitem(START, "sign", -1)
    with compilations() as compiled:
        found = fit_ode(data, throw=False).x
    np.testing.assert_allclose(found, [1.5, 0.7], atol=1e-3)
    assert not compiled


@pytest.mark.slow
def test_an_ode_that_blows_up_names_throw():
    with pytest.raises(Exception, match=r"throw=False.*maximum number of solver steps"):
        fit_ode(logistic([1.5, -0.7]))


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", ["RecursiveCheckpointAdjoint", "ForwardMode"])
def test_derivatives_of_an_ode_fit(adjoint):
    def fit(data):
        def misfit(p, data):
            return jnp.sum((integrated(p, throw=False, adjoint=getattr(diffrax, adjoint)()) - data) ** 2)

        result = js.minimize(misfit, [(0.1, 3), (-2, 2)], "jso", args=(data,), max_evals=3000, polish=True)
        return (result.fun, result.x), result.x

    data = logistic([1.5, -0.7]) + NOISE
    (of_value, of_x), x = jax.jacrev(fit, has_aux=True)(data)
    np.testing.assert_allclose(of_value, 2 * (data - logistic(x)), atol=1e-7)
    hessian = jax.hessian(lambda p: jnp.sum((logistic(p) - data) ** 2))(x)
    np.testing.assert_allclose(of_x, np.linalg.solve(hessian, 2 * jax.jacfwd(logistic)(x).T), atol=1e-5)


INPUTS = np.random.default_rng(0).normal(size=(12, 2))
TARGETS = INPUTS @ [0.5, -1] + 0.3 + 0.05 * np.cos(np.arange(12))
# The coefficients of a least-squares fit are this matrix times the targets.
SOLUTION = np.linalg.pinv(np.column_stack([INPUTS, np.ones(12)]))


def with_equinox():
    model = eqx.nn.MLP(2, "scalar", 1, 0, key=jax.random.key(0))
    start, rest = eqx.partition(model, eqx.is_inexact_array)
    return (
        start,
        lambda p: jax.vmap(eqx.combine(p, rest))(INPUTS),
        lambda p: jnp.append(p.layers[0].weight, p.layers[0].bias),
    )


def import_nnx():
    """NNX reads JAX's private modules, so a new JAX can break it until Flax follows."""
    try:
        from flax import nnx
    except ImportError as error:
        if not (error.name or "").startswith("jax._src"):
            raise
        pytest.skip(f"flax.nnx does not import with JAX {jax.__version__}: {error}")
    return nnx


def with_nnx():
    nnx = import_nnx()
    graph, start = nnx.split(nnx.Linear(2, 1, param_dtype=float, rngs=nnx.Rngs(0)))
    return (
        start,
        lambda p: nnx.merge(graph, p)(INPUTS)[:, 0],
        lambda p: jnp.append(p["kernel"][...], p["bias"][...]),
    )


def with_linen():
    model = linen.Dense(1, param_dtype=float)
    start = model.init(jax.random.key(0), INPUTS)
    return (
        start,
        lambda p: model.apply(p, INPUTS)[:, 0],
        lambda p: jnp.append(p["params"]["kernel"], p["params"]["bias"]),
    )


@pytest.mark.parametrize("library", [with_equinox, with_nnx, with_linen])
def test_a_model_is_fitted_and_its_optimum_differentiated(library):
    start, predict, coefficients = library()

    def fit(targets):
        loss = lambda p, targets: jnp.sum((predict(p) - targets) ** 2)  # noqa: E731
        result = js.minimize(loss, js.Bounds(-3, 3), "jso", args=(targets,), x0=start, max_evals=4000)
        return (result.fun, coefficients(result.x)), result.x

    (of_value, of_x), x = jax.jit(jax.jacrev(fit, has_aux=True))(TARGETS)
    np.testing.assert_allclose(coefficients(x), SOLUTION @ TARGETS, atol=1e-5)
    np.testing.assert_allclose(of_value, 2 * (TARGETS - predict(x)), atol=1e-10)
    np.testing.assert_allclose(of_x, SOLUTION, atol=1e-8)


def equinox_model(seed):
    return eqx.nn.MLP(2, 2, 3, 0, key=jax.random.key(seed))


def nnx_model(seed):
    nnx = import_nnx()
    return nnx.Linear(2, 2, param_dtype=float, rngs=nnx.Rngs(seed))


@pytest.mark.parametrize("make", [equinox_model, nnx_model])
def test_a_model_in_args_is_data(make, compilations):
    def closest(model):
        return js.lbfgsb(lambda x, model: jnp.sum((model(x) - 1) ** 2), np.zeros(2), args=(model,))

    first, second = make(0), make(1)
    closest(first)
    with compilations() as compiled:
        x = closest(second).x
    np.testing.assert_allclose(second(x), 1, atol=1e-4)
    assert not compiled


def test_a_leaf_that_is_no_array_is_named():
    model = eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))
    for options in (
        {"bounds": js.Bounds(model, model)},
        {"bounds": js.Bounds(-1, 1), "x0": model},
        {"bounds": model},
    ):
        with pytest.raises(TypeError, match=r"leaf \.activation is.*equinox\.partition"):
            js.minimize(lambda model: model(jnp.ones(2))[0], algorithm="jso", **options)
    with pytest.raises(TypeError, match=r"leaf \.activation is"):
        js.lbfgsb(lambda model: model(jnp.ones(2))[0], model)
