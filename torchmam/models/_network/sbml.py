"""An SBML model as a scheme.

A species' variable is what its symbol means in the file's formulas: a concentration, or an amount if it
has only substance units. Kinetic laws are in amount per time, so a jump moves a concentration by 1 / volume.
"""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

from torchmam._display import some
from torchmam._errors import InputError
from torchmam.models._formulas import tree
from torchmam.models._formulas.scope import Scope
from torchmam.models._formulas.tree import MINUS, ONE, ZERO, Node, substitute
from torchmam.models._formulas.values import evaluate
from torchmam.models._network.mathml import Converter
from torchmam.models._network.scheme import TIME, Reaction, Scheme, at_start, check_size


def read_sbml(model: Any) -> Scheme:
    check_size(model.getNumSpecies(), model.getNumReactions())
    return _Reader(model).scheme


class _Reader:
    def __init__(self, model: Any) -> None:
        self.model, self.scope = model, Scope({}, {})
        self.scheme = Scheme([], [], self.scope)
        lists = (model.species, model.parameters, model.compartments, model.reactions)
        self.ids = Counter(item.getId() for items in lists for item in items)
        if twice := [name for name, count in self.ids.items() if count > 1]:
            raise InputError(f"the id {twice[0]!r} is used twice")
        self.time = self.scheme.time = TIME if TIME not in self.ids else self._fresh(TIME)
        self.convert = Converter(model, self.time)
        # Level 3 Version 2 allows a rule or an assignment with no math, which then does nothing.
        rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
        self.rules = {
            rule.getVariable(): self.convert(rule.getMath(), f"the rule for {rule.getVariable()}")
            for rule in rules
            if rule.isAssignment()
        }
        self.assigned = {
            item.getSymbol(): self.convert(item.getMath(), f"the initial assignment to {item.getSymbol()}")
            for item in model.getListOfInitialAssignments()
            if item.isSetMath()
        }
        self.scheme.driven = {
            rule.getVariable(): self.convert(rule.getMath(), f"the rate rule for {rule.getVariable()}")
            for rule in rules
            if rule.isRate()
        }
        ruled = Counter(rule.getVariable() for rule in rules if not rule.isAlgebraic())
        if twice := [name for name, count in ruled.items() if count > 1]:
            raise InputError(f"{twice[0]} has two rules")
        self.compartments = {item.getId(): item for item in model.getListOfCompartments()}
        self.species = {item.getId() for item in model.getListOfSpecies()}
        self.diluted: dict[str, Node] = {}
        self._constants()
        self._species()
        self.scheme.reactions = [self._reaction(reaction) for reaction in model.getListOfReactions()]
        self._formulas()
        self._stoichiometries()
        self._obstacles()

    def _fresh(self, name: str) -> str:
        while name in self.ids:
            name += "_"
        self.ids[name] = 1
        return name

    def _value(self, name: str, value: float | None) -> None:
        if name in self.rules or name in self.assigned:
            return
        if value is None or math.isnan(value):
            self.scheme.unset.append(name)
        elif name in self.scheme.driven:
            self.assigned[name] = tree.number(value)
        elif math.isinf(value):  # as a constant that is never reached, it is nothing to scan
            self.scope.formulas[name] = tree.number(value)
        else:
            self.scope.values[name] = value

    def _constants(self) -> None:
        for compartment in self.model.getListOfCompartments():
            self._value(compartment.getId(), compartment.getSize() if compartment.isSetSize() else 1.0)
        for parameter in self.model.getListOfParameters():
            self._value(parameter.getId(), parameter.getValue() if parameter.isSetValue() else None)
        self.scheme.unset.append(self.time)

    def _species(self) -> None:
        for species in self.model.getListOfSpecies():
            name, compartment = species.getId(), self.compartments.get(species.getCompartment())
            if name in self.rules:
                self.scheme.derived.append(name)
                continue
            if compartment is None:
                raise InputError(f"species {name} is in an unknown compartment, {species.getCompartment()!r}")
            sized = compartment.getLevel() > 2 and (
                compartment.isSetSize() or compartment.getId() in self.assigned | self.rules
            )
            point = (
                compartment.getSpatialDimensionsAsDouble() == 0 and not sized
            )  # Level 3 lets even that have a size
            size = ONE if point else tree.name(compartment.getId())
            volume = ONE if species.getHasOnlySubstanceUnits() else size
            factor = species.getConversionFactor() or self.model.getConversionFactor()
            self.scheme.species.append(name)
            self.scheme.volumes[name] = tree.divide(volume, tree.name(factor)) if factor else volume
            self.scheme.compartments[name] = volume
            if species.getBoundaryCondition() or species.getConstant():
                self.scheme.held.append(name)
                place = volume.value
                if name not in self.scheme.driven and (place in self.rules or place in self.scheme.driven):
                    # Its amount is what stays, and its parameter is the concentration at the start.
                    self.diluted[name] = tree.divide(
                        tree.mul(tree.name(name), tree.name(at_start(place))), volume
                    )
            if species.isSetInitialAmount():
                self.assigned.setdefault(name, tree.divide(tree.number(species.getInitialAmount()), volume))
            elif species.isSetInitialConcentration():
                scale = size if volume is ONE else ONE
                self.assigned.setdefault(
                    name, tree.mul(tree.number(species.getInitialConcentration()), scale)
                )

    def _reaction(self, reaction: Any) -> Reaction:
        name, law = reaction.getId(), reaction.getKineticLaw()
        if law is None or law.getMath() is None:
            raise InputError(f"reaction {name} has no kinetic law, so its rate is not known")
        local = {}
        for index in range(law.getNumParameters()):
            parameter = law.getParameter(index)
            local[parameter.getId()] = tree.name(self._fresh(f"{name}_{parameter.getId()}"))
            self._value(
                local[parameter.getId()].value, parameter.getValue() if parameter.isSetValue() else None
            )
        for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            if reference.getSpecies() not in self.species:
                raise InputError(f"reaction {name} has an unknown species, {reference.getSpecies()!r}")
            key = reference.getId()
            if key in self.scheme.driven:
                self._value(key, reference.getStoichiometry())
            elif key and key not in self.rules and key not in self.assigned:
                self.scope.formulas[key] = self._count(reference, name)
        return Reaction(
            name, {}, {}, (self.convert(law.getMath(), f"reaction {name}", local),), reaction.getReversible()
        )

    def _count(self, reference: Any, reaction: str) -> Node:
        if reference.isSetStoichiometryMath():
            return self.convert(reference.getStoichiometryMath().getMath(), f"a stoichiometry of {reaction}")
        if any(reference.getId() in names for names in (self.rules, self.assigned, self.scheme.driven)):
            return tree.name(reference.getId())
        count = reference.getStoichiometry()
        return tree.number(1 if math.isnan(count) else count / reference.getDenominator())

    def _formulas(self) -> None:
        """Rules always hold. An initial assignment sees every changing quantity as it is at the start."""
        formulas = dict(self.rules)
        laws = {reaction.name: reaction.rates[0] for reaction in self.scheme.reactions}
        used = {
            name
            for nodes in (formulas, self.assigned, laws, self.scheme.driven)
            for node in nodes.values()
            for name in node.names
        }
        formulas |= {name: law for name, law in laws.items() if name in used}
        changing = (*self.scheme.species, *self.scheme.driven, *formulas)
        start = {name: tree.name(at_start(name)) for name in changing} | {self.time: ZERO}
        for name, node in self.assigned.items():
            if name in start:
                self.scope.formulas[at_start(name)] = substitute(node, start)
            else:
                self._define(name, substitute(node, start))
        for name, node in formulas.items():
            self._define(name, substitute(node, self.diluted))
            self.scope.formulas[at_start(name)] = substitute(node, start)
        for reaction in self.scheme.reactions:
            reaction.rates = (substitute(reaction.rates[0], self.diluted),)
        for name, node in self.scheme.driven.items():
            self.scheme.driven[name] = substitute(node, self.diluted)

    def _define(self, name: str, node: Node) -> None:
        if node.names:
            self.scope.define(name, node, name)
        elif math.isinf(value := evaluate([node], {})[0]):
            self.scope.formulas[name] = tree.number(value)
        elif math.isnan(value):
            self.scheme.unset.append(name)
        else:
            self.scope.define(name, node, name)

    def _stoichiometries(self) -> None:
        meanings = self.scope.meanings()
        for source, reaction in zip(self.model.getListOfReactions(), self.scheme.reactions, strict=True):
            for references, side, sign in (
                (source.reactants, reaction.reactants, MINUS),
                (source.products, reaction.products, ONE),
            ):
                for reference in references:
                    name, written = reference.getSpecies(), self._count(reference, reaction.name)
                    count = substitute(written, meanings)
                    if not count.names <= self.scope.values.keys():
                        reaction.varying += ((name, tree.mul(sign, substitute(written, self.diluted))),)
                        continue
                    self.scheme.frozen |= count.names
                    side[name] = side.get(name, 0.0) + float(evaluate([count], self.scope.values)[0])
                    if not math.isfinite(side[name]):
                        raise InputError(f"reaction {reaction.name} has a stoichiometry that is not finite")

    def _obstacles(self) -> None:
        model = self.model
        found = {
            "events": (
                "events",
                [e.getId() or f"number {i + 1}" for i, e in enumerate(model.getListOfEvents())],
            ),
            "delays": ("delays", [f"in {owner}" for owner in dict.fromkeys(self.convert.delayed)]),
            "fast": (
                "reactions marked fast",
                [r.getId() for r in model.reactions if r.isSetFast() and r.getFast()],
            ),
            "algebraic_rules": (
                "algebraic rules",
                [f"0 = {r.getFormula()[:60]}" for r in model.rules if r.isAlgebraic()],
            ),
        }
        self.scheme.obstacles = {
            word: f"{title} ({some(items)})" for word, (title, items) in found.items() if items
        }
        if model.getNumConstraints():
            self.scheme.notes.append("ignored: constraints, which do not change the dynamics")
