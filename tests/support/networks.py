"""Small jump processes with exact answers, and a writer of SBML files."""

import jax.numpy as jnp
import numpy as np
import scipy
from jax.tree_util import Partial

import amsjax


def _immigration_and_death(birth, death, x):
    return jnp.array([birth, death * x[0]])


def immigration(birth=4.0, death=1.0):
    return amsjax.JumpProcess(Partial(_immigration_and_death, birth, death), [[1], [-1]])


def generator(top, birth=4.0, death=1.0):
    """Of `immigration` on 0, ..., top − 1, killed on reaching `top`."""
    n = np.arange(top)
    return (
        np.diag(np.full(top - 1, birth), 1)
        + np.diag(death * n[1:], -1)
        - np.diag(birth + death * n)
    )


def chance_by(time, start, top, **rates):
    return 1 - scipy.linalg.expm(time * generator(top, **rates))[start].sum()


def mean_time(start, top, **rates):
    return np.linalg.solve(-generator(top, **rates), np.ones(top))[start]


def sbml(species, reactions, parameters=None, *, size=1.0, level=(3, 2), edit=None):
    """The text of a model. A reaction is (reactants, products, law), with lists of names.

    A species is an amount, or a dict of libSBML's setters such as {"InitialConcentration": 2}.
    """
    import libsbml

    document = libsbml.SBMLDocument(*level)
    model = document.createModel()
    fill(model.createCompartment(), Id="cell", Size=size, Constant=True)
    for name, given in species.items():
        plain = {"HasOnlySubstanceUnits": True, "BoundaryCondition": False, "Constant": False}
        given = given if isinstance(given, dict) else {"InitialAmount": given}
        fill(model.createSpecies(), Id=name, Compartment="cell", **plain | given)
    for name, value in (parameters or {}).items():
        fill(model.createParameter(), Id=name, Value=value, Constant=False)
    for name, (used, made, law) in reactions.items():
        reaction = fill(model.createReaction(), Id=name, Reversible=False, Fast=False)
        for create, names in ((reaction.createReactant, used), (reaction.createProduct, made)):
            for one in dict.fromkeys(names):
                fill(create(), Species=one, Stoichiometry=names.count(one), Constant=True)
        fill(reaction.createKineticLaw(), Math=law)
    if edit is not None:
        edit(model)
    return libsbml.writeSBMLToString(document)


def fill(element, **values):
    import libsbml

    for name, value in values.items():
        getattr(element, f"set{name}")(libsbml.parseL3Formula(value) if name == "Math" else value)
    return element


def add_event(model, name, trigger, assignments, *, was_true=False, persists=True, **more):
    event = fill(model.createEvent(), Id=name, UseValuesFromTriggerTime=more.get("early", True))
    fill(event.createTrigger(), Math=trigger, InitialValue=was_true, Persistent=persists)
    for variable, value in assignments.items():
        fill(event.createEventAssignment(), Variable=variable, Math=value)
    if "priority" in more:
        fill(event.createPriority(), Math=more["priority"])
    return event


def immigration_file(start=4, **more):
    reactions = {"arrive": ([], ["X"], "birth"), "leave": (["X"], [], "death * X")}
    return sbml({"X": start}, reactions, {"birth": 4.0, "death": 1.0}, **more)
