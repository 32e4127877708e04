"""Parts that keep a row for each individual, and parts that spend evaluations of their own."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slowly

import jaxshade as js
from jaxshade import parts

BOX = [(0.0, 1.0)] * 3


def with_parts(*more, base=js.jso, **settings):
    return base(crossover=(*base().crossover, *more), **settings)


@dataclasses.dataclass(frozen=True)
class Remembers(parts.Part):
    """Coordinate 1 is an individual's name. Coordinate 0 of its trial shows by how much its row has another."""

    def init(self, generation):
        return {"names": generation.population.points[:, 1], "shared": jnp.zeros(3)}

    def apply(self, state, generation, trials):
        names = trials.parents.points[:, 1]
        return trials.with_(points=jnp.stack([abs(state["names"] - names), names, trials.points[:, 2]], 1))


@dataclasses.dataclass(frozen=True)
class Mirrors(parts.ExtraStep):
    """Every second member's last coordinate. A name is then held twice, or lost."""

    def propose(self, state, generation):
        points = generation.population.points
        return points.at[:, 2].set(1 - points[:, 2]), generation.rows % 2 == 0

    def adopt(self, state, generation, proposed, evaluated):
        return state, (generation.population, proposed)


def rewards_a_mix_up(x):
    return jnp.sin(1e3 * x[2]) - 1e6 * x[0]


def named_population(size):
    return np.random.default_rng(0).uniform(size=(size, 3)) * [1e-15, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "base", "options"),
    [
        ((Mirrors(),), js.jso, {"plan": js.Plan(fused=True, stages=2)}),
        ((Mirrors(),), js.jso, {"plan": js.Plan(kind="gpu", fused=True), "runs": 2}),
        ((), js.nl_shade_lbc, {}),
    ],
)
def test_rows_follow_their_individuals_through_sorting_and_shrinking(more, base, options):
    recipe = with_parts(Remembers(), *more, base=base)
    result = js.minimize(rewards_a_mix_up, BOX, recipe, x0=named_population(24), max_evals=901, **options)
    assert np.all(result.x[..., 0] <= 1e-15)
    assert np.all(result.fun < -0.99)
    assert np.all(result.nfev == 901)


@dataclasses.dataclass(frozen=True)
class Halves(parts.ExtraStep):
    """The best member's point, while its last coordinate is above 0.02."""

    rounds = 2

    def propose(self, state, generation):
        points = generation.population.points
        return points / 2, (generation.rows == 0) & (points[0, 2] > 0.02)


@pytest.mark.parametrize("form", ["cpu", *slowly("gpu")])
def test_the_rounds_of_two_parts_in_a_worked_case(form):
    batches = []

    def last_coordinate(points):
        batches.append(points[:, 2].round(9).tolist())
        return points[:, 2]

    x0 = np.outer([0.7, 0.4, 0.9, 0.6], [1, 1, 1])
    recipe = with_parts(Mirrors(), Halves())
    objective = js.host(last_coordinate, vectorized=True)
    result = js.minimize(objective, BOX, recipe, x0=x0, max_evals=13, return_population=True, plan=form)
    # The first and third of 0.4, 0.6, 0.7 and 0.9 are mirrored, and 0.3 is then the best.
    assert batches[:4] == [[0.7, 0.4, 0.9, 0.6], [0.6, 0.3], [0.15], [0.075]]
    assert [len(batch) for batch in batches[4:6]] == [4, 1]
    assert result.nfev == 13
    assert result.fun == pytest.approx(min(map(min, batches)))


@dataclasses.dataclass(frozen=True)
class Forgets(parts.ExtraStep):
    def propose(self, state, generation):
        return jnp.full_like(generation.population.points, -7), generation.number == 2

    def adopt(self, state, generation, proposed, evaluated):
        return state, generation.population


@pytest.mark.slow
def test_a_point_is_clipped_and_is_the_result_even_if_it_is_not_adopted():
    result = js.minimize(jnp.sum, BOX, with_parts(Forgets(), population_size=8), max_evals=40, runs=2)
    assert result.x.tolist() == [[0, 0, 0]] * 2


@pytest.mark.slow
def test_both_work_with_the_solver_in_each_form_and_under_strict_promotion(branch):
    steps = js.solver(with_parts(Remembers(), Mirrors(), population_size=20), BOX, max_evals=300)

    def step(state, _):
        points, live, asked = steps.ask(state)
        return steps.tell(asked, jax.vmap(rewards_a_mix_up)(points)), (points[:, 0], live)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        mix_ups, live = jax.lax.scan(step, steps.init(0), length=60)[1]
    assert live.sum() == 300
    assert live.sum(axis=1)[:2].tolist() == [20, 10]
    assert not mix_ups[2::2][live[2::2]].any()


@dataclasses.dataclass(frozen=True)
class CountsFailures(parts.Part):
    def init(self, generation):
        return jnp.zeros_like(generation.rows)

    def apply(self, failures, generation, trials):
        return trials.with_(points=trials.points / (1 + (failures > 3))[:, None])

    def learn(self, failures, generation, trials, outcome):
        return jnp.where(outcome.success, 0, failures + 1)


@pytest.mark.slow
def test_both_keep_the_contract():
    js.check_contract(with_parts(CountsFailures(), Mirrors()))


@dataclasses.dataclass(frozen=True)
class KeepsMembers(Mirrors):
    """Each individual as it was before its last success, and the best point of the last round."""

    def init(self, generation):
        return generation.population, parts.take(generation.population, 0)

    def learn(self, state, generation, trials, outcome):
        return parts.choose_rows(outcome.success, trials.parents, state[0]), parts.take(outcome.survivors, 0)

    def adopt(self, state, generation, proposed, evaluated):
        kept = parts.choose_rows(evaluated, generation.population, state[0])
        return (kept, parts.take(proposed, proposed.fitness.best_row())), (proposed, kept)


def test_a_state_may_hold_members():
    recipe = with_parts(KeepsMembers())
    assert jax.eval_shape(lambda: js.minimize(jnp.sum, BOX, recipe, max_evals=100).x).shape == (3,)


def faulty(**methods):
    return with_parts(type("Faulty", (Mirrors,), methods)())


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (
            lambda: faulty(propose=lambda self, s, g: g.population.points),
            TypeError,
            "Faulty.propose must return",
        ),
        (lambda: faulty(adopt=lambda self, s, g, p, e: p), TypeError, "Faulty.adopt must return its state"),
        (lambda: faulty(adopt=lambda self, s, g, p, e: (s, p.points)), TypeError, "Members with a row for"),
        (lambda: faulty(rounds=0.5), TypeError, "The rounds of Faulty must be a whole number"),
        (lambda: with_parts(Remembers(), base=js.lsrtde), TypeError, "FrontAndTop makes new Members"),
        (
            lambda: js.shade_ils(parts=(*js.shade_ils().parts, Remembers())),
            ValueError,
            "a row for each member",
        ),
        (
            lambda: with_parts(Mirrors(), base=js.lshade44, count_each_trial=True),
            ValueError,
            "whole generations",
        ),
    ],
)
def test_mistakes_are_named_before_any_search(make, error, message):
    with pytest.raises(error, match=message):
        jax.eval_shape(lambda: js.minimize(jnp.sum, BOX, make(), max_evals=100).fun)


@pytest.mark.slow
def test_a_selection_that_would_leave_the_rows_behind_is_refused():
    def recipe(move):
        def select(self, generation, trials, success, not_worse, next_size):
            members = parts.choose_rows(not_worse, trials, generation.population)
            return move(members, jnp.argsort(members.fitness.value)), None

        return js.Recipe(
            name="own",
            population=parts.Population(20),
            parameters=parts.SuccessHistory(),
            mutation=parts.ClassicMutation(),
            crossover=(parts.Binomial(), parts.Midpoint(), Remembers()),
            selection=dataclasses.dataclass(frozen=True)(
                type("Sorts", (parts.Selection,), {"select": select})
            )(),
        )

    def by_field(members, order):
        return dataclasses.replace(
            members, points=members.points[order], fitness=parts.take(members.fitness, order)
        )

    js.solver(recipe(parts.take), BOX)
    with pytest.raises(TypeError, match="Sorts moves their points apart"):
        js.solver(recipe(by_field), BOX)
