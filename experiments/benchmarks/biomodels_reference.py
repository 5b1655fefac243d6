"""libRoadRunner's states and drift along the trajectory of an SBML file, for biomodels.py."""

import itertools
from collections import defaultdict

import libsbml
import numpy as np
import roadrunner

TIMES = (0.0, 1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0, 1000.0)
NUDGE = 1e-4  # relative; how far a rate moves with it tells the size of the terms that cancel in it


def reference(file):
    """For each time reached, `{symbol: (value, rate, size of the rate's terms)}`."""
    roadrunner.Logger.disableLogging()
    document = libsbml.readSBMLFromFile(str(file))
    model = simplified(document.getModel())
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-9, 1e-14
    points = [sample(runner, model, 0.0)]
    for before, after in itertools.pairwise(TIMES):
        try:
            runner.simulate(before, after, 2)
        except RuntimeError:  # the trajectory blows up, or is too stiff
            break
        points.append(sample(runner, model, after))
    return points


def simplified(model):
    """The model as `ignore` is documented to leave it, so that those files are checked too."""
    model.getListOfEvents().clear()
    model.getListOfConstraints().clear()
    for index in reversed(range(model.getNumRules())):
        if model.getRule(index).isAlgebraic():
            model.removeRule(index)
    for parameter in model.parameters:  # libRoadRunner refuses one with no value, even if nothing reads it
        if not parameter.isSetValue() and not model.getRule(parameter.getId()):
            parameter.setValue(np.nan)
    for reaction in model.reactions:
        if reaction.getFast():
            reaction.setFast(False)
    laws = [reaction.getKineticLaw() for reaction in model.reactions if reaction.isSetKineticLaw()]
    for owner in (*laws, *model.rules, *model.getListOfFunctionDefinitions()):
        if owner.isSetMath():
            owner.setMath(without_delay(owner.getMath().deepCopy()))
    return model


def without_delay(ast):
    while ast.getType() == libsbml.AST_FUNCTION_DELAY:
        ast = ast.getChild(0).deepCopy()
    for index in range(ast.getNumChildren()):
        ast.replaceChild(index, without_delay(ast.getChild(index).deepCopy()), True)
    return ast


def integrated(model):
    """The quantities that have a differential equation."""
    ruled = [rule.getVariable() for rule in model.rules if rule.isRate()]
    free = [s.getId() for s in model.species if not s.getBoundaryCondition() and not s.getConstant()]
    return ruled + [name for name in free if not model.getRule(name)]


def sample(runner, model, time):
    state = np.array([runner.model[name] for name in integrated(model)])
    random = np.random.default_rng(0)
    # A whole number may be a switch, which a nudge would flip.
    constants = {p.getId(): runner.model[p.getId()] for p in model.parameters if not model.getRule(p.getId())}
    constants = {name: value for name, value in constants.items() if value % 1}
    found = []
    for size in (NUDGE, NUDGE, NUDGE, NUDGE, 0.0):
        for name, value in constants.items():
            runner.model[name] = value * (1 + size * random.uniform(-1, 1))
        found.append(rates(runner, model, state * (1 + size * random.uniform(-1, 1, len(state))), time))
    fluxes = gross_fluxes(runner, model)
    points = {"time": (time, 1.0, 1.0)}
    for name, (value, rate) in found[-1].items():
        shifts = [abs(other[name][1] - rate) / NUDGE for other in found]
        points[name] = value, rate, np.nanmax([abs(rate), fluxes.get(name, 0.0), *shifts])
    return points


def gross_fluxes(runner, model):
    """What the reactions add to and take from each species, with no sign."""
    totals = defaultdict(float)
    for reaction in model.reactions:
        for reference in (*reaction.reactants, *reaction.products):
            species = model.getSpecies(reference.getSpecies())
            totals[species.getId()] += abs(runner.model[reaction.getId()] / size_of(runner, model, species))
    return totals


def size_of(runner, model, species):
    """What turns the amount into the meaning of the symbol."""
    return runner.model[species.getCompartment()] if is_concentration(model, species) else 1.0


def rates(runner, model, state, time):
    """Values and rates of what the symbols mean: libRoadRunner's own are those of amounts."""
    compiled, names = runner.model, integrated(model)

    def move(x, t):
        compiled.setTime(t)
        for name, value in zip(names, x, strict=True):
            compiled[name] = value

    def growth(compartment):
        """Of a volume that a rule gives: libRoadRunner has no rate for it, so by differences of order 6."""
        point, total = np.append(state, time), 0.0
        for index, speed in enumerate([*velocity, 1.0]):
            step = 1e-3 * (abs(point[index]) or 1.0) if index < len(state) else 1e-2
            sizes = []
            for multiple in (1, 2, 3, -1, -2, -3):
                *x, t = point + multiple * step * (np.arange(len(point)) == index)
                move(x, t)
                sizes.append(compiled[compartment])
            total += speed * (np.subtract(sizes[:3], sizes[3:]) @ [45, -9, 1]) / (60 * step)
        move(state, time)
        return total

    move(state, time)
    table = runner.getRatesOfChangeNamedArray() if names else None
    changes = {name: table[f"{name}'"][0] for name in names}
    velocity = np.array(list(changes.values()))
    for compartment in model.compartments:
        if model.getAssignmentRule(compartment.getId()):
            changes[compartment.getId()] = growth(compartment.getId())
    found = {}
    for item in (*model.compartments, *model.parameters):
        if item.getId() in changes:
            found[item.getId()] = compiled[item.getId()], changes[item.getId()]
    for species in model.species:
        name, place = species.getId(), species.getCompartment()
        if model.getAssignmentRule(name):
            continue
        value, rate = compiled[name], changes.get(name, 0.0)
        if is_concentration(model, species):
            value = value / compiled[place]
            rate = (rate - value * changes.get(place, 0.0)) / compiled[place]
        found[name] = value, rate
    return found


def is_concentration(model, species):
    dimensions = model.getCompartment(species.getCompartment()).getSpatialDimensionsAsDouble()
    return not species.getHasOnlySubstanceUnits() and dimensions != 0
