"""Population-wide inertia (Piotrowski, 2018)."""

from typing import Any

from jaxshade.algorithms.signature import shows_settings
from jaxshade.evolution.recipe import Recipe
from jaxshade.parts.inertia import Inertia


@shows_settings(of=Inertia())
def pwi(recipe: Recipe, **settings: Any) -> Recipe:
    """Add population-wide inertia (Piotrowski, 2018) to any variant of differential evolution.

    Each mutant also moves by F times the mean successful move of the last generation. Inertia follows the DE
    mutation, so it never moves one of SPACMA's CMA samples.

    The paper counts a tie as a success. Here only an improvement counts, since a tie does not move in the
    code that the paper builds on.

    Paper: https://doi.org/10.1016/j.ins.2018.08.030

    Args:
        recipe: The variant, such as `jaxshade.jso()`.
        **settings: Any of the variant's own.

    Example:
        >>> import jaxshade as js
        >>> recipe = js.pwi(js.lshade(), inertia_share=0.05)
        >>> result = js.minimize(lambda x: (x**2).sum(), [(-5, 3)] * 3, recipe, max_evals=5000)
        >>> bool(result.fun < 1e-3)
        True
    """
    if not isinstance(recipe, Recipe):
        got = getattr(recipe, "name", recipe)
        raise TypeError(
            f"Inertia needs the recipe of a DE variant, as in pwi(jaxshade.jso()), but got {got!r}."
        )
    if any(isinstance(part, Inertia) for part in recipe.mutation):
        raise ValueError(f"{recipe.name} has inertia already.")
    mutation, *others = recipe.mutation
    with_inertia = recipe.replace(name=f"{recipe.name}-pwi", mutation=(mutation, Inertia(), *others))
    return with_inertia.replace(**settings)
