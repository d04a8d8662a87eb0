"""The public methods that make, edit and describe a `Model`.

They need the language's reader and printer, which are built on the model. So they only look up their implementations,
which `rxn.dsl.editing` registers.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, cast

if TYPE_CHECKING:
    import xarray

IMPLEMENTATIONS: dict[str, Callable[..., Any]] = {}


class ModelInterface:
    @classmethod
    def from_arrays(
        cls,
        species: Mapping[str, float],
        *,
        reactants: Any,
        products: Any,
        rates: Any,
        parameters: Mapping[str, float] | None = None,
        labels: Sequence[str] | None = None,
    ) -> Self:
        """Make a model of mass action from matrices with a row for each reaction and a column for each species.

        Args:
            species: the initial count of each species, in the order of the columns.
            reactants: how many of each species a reaction takes, as an array or a SciPy sparse matrix. The columns of a
                DataFrame are matched to the species by name.
            products: how many it makes, likewise.
            rates: for each reaction, the rate constant that `->` would take: a number, or the name of a parameter.
            parameters: the values of those parameters, which `set` can then change.
            labels: a label for each reaction.

        Returns:
            The model.

        Raises:
            UsageError: the shapes do not fit, or an entry is not a count, a rate constant or a usable name.

        Example:
            >>> model = rxn.Model.from_arrays({"A": 9, "B": 0}, reactants=[[2, 0]], products=[[0, 1]], rates=[0.5])
            >>> print(model.to_text().splitlines()[-1])
            2 A -> B @ 0.5
        """
        return cast(Self, IMPLEMENTATIONS["from_arrays"](species, reactants, products, rates, parameters, labels))

    def with_species(self, species: Mapping[str, float]) -> Self:
        """Return a copy of the model with more species.

        Args:
            species: the initial count of each, by its name.

        Returns:
            The new model.

        Raises:
            UsageError: a name is taken or unusable, or a count is not a number from 0 up.

        Example:
            >>> [species.name for species in rxn.parse("species A").with_species({"B": 5}).species]
            ['A', 'B']
        """
        return cast(Self, IMPLEMENTATIONS["with_species"](self, species))

    def without_species(self, *names: str) -> Self:
        """Return a copy of the model without these species, and without the reactions that take or make them.

        Args:
            names: the species to remove.

        Returns:
            The new model.

        Raises:
            UsageError: a name is not that of a species.
            ModelError: a rate, formula or event that remains still uses one.

        Example:
            >>> rxn.parse("species A, B; 0 -> A @ 1; A -> B @ 2").without_species("B").stoichiometry().shape
            (1, 1)
        """
        return cast(Self, IMPLEMENTATIONS["without_species"](self, names))

    def with_reaction(
        self,
        reactants: Mapping[str, int],
        products: Mapping[str, int],
        rate: float | str,
        *,
        label: str = "",
        mass_action: bool = True,
    ) -> Self:
        """Return a copy of the model with one more reaction.

        Args:
            reactants: how many of each species it takes.
            products: how many of each it makes.
            rate: a number, or an expression in the model's names. It may hold no unit, and use no parameter
                whose unit has an amount or a length in it.
            label: its label.
            mass_action: whether `rate` is a rate constant, as after `->`, and not the whole propensity, as after `=>`.

        Returns:
            The new model.

        Raises:
            UsageError: a coefficient is not a whole number, or the rate is of the wrong kind.
            ModelError: a name is unknown, or the expression cannot be read.

        Example:
            >>> model = rxn.parse("param k = 2; species A = 5").with_reaction({"A": 1}, {}, "k / 2", label="decay")
            >>> print(model.to_text().splitlines()[-1])
            decay: A -> 0 @ k / 2
        """
        return cast(Self, IMPLEMENTATIONS["with_reaction"](self, reactants, products, rate, label, mass_action))

    def without_reactions(self, *which: str | int) -> Self:
        """Return a copy of the model without these reactions.

        Args:
            which: positions in `reactions`, labels, or names as `stoichiometry` gives them. A label stands for every
                reaction that has it, such as both directions of a reversible one.

        Returns:
            The new model.

        Raises:
            UsageError: there is no such reaction.
            ModelError: something that remains still refers to one.

        Example:
            >>> model = rxn.parse("species X; birth: 0 -> X @ 10; death: X -> 0 @ 1")
            >>> [reaction.label for reaction in model.without_reactions("birth").reactions]
            ['death']
        """
        return cast(Self, IMPLEMENTATIONS["without_reactions"](self, which))

    def stoichiometry(self) -> xarray.DataArray:
        """Return the net change that each reaction makes to each species, which for a fixed species is 0.

        Returns:
            Integers over `species` and `reaction`. A reaction is named by its label, or else by its equation.

        Raises:
            ModelError: the matrix would have over a billion entries.

        Example:
            >>> rxn.parse("species A, B; pair: 2 A -> B @ 1").stoichiometry().sel(reaction="pair").values.tolist()
            [-2, 1]
        """
        return cast("xarray.DataArray", IMPLEMENTATIONS["stoichiometry"](self))

    def to_text(self) -> str:
        """Return the model as `.rxn` text, with loops and functions written out and units converted.

        Returns:
            Text from which `rxn.parse` makes a model that gives the same runs.

        Raises:
            ModelError: the model has been edited into one that is not valid.

        Example:
            >>> print(rxn.parse("const n = 3; species X = 2 * n").to_text().splitlines()[-1])
            species X = 6
        """
        return cast(str, IMPLEMENTATIONS["to_text"](self))

    def _repr_html_(self) -> str:
        return cast(str, IMPLEMENTATIONS["to_html"](self))
