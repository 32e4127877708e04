import importlib.metadata

from packaging.requirements import Requirement


def test_the_jax_that_colab_has_satisfies_the_requirements():
    required = [Requirement(line) for line in importlib.metadata.requires("jaxshade")]
    on_jax = [requirement for requirement in required if requirement.name in ("jax", "jaxlib")]
    assert len(on_jax) == 2
    assert all("0.7.2" in requirement.specifier for requirement in on_jax)
