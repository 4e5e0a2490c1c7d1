"""Points most of schemathesis's calls at things that exist, and notes every answer. api.trial.ts sets API_TRIAL."""

import json
import os
import random
from urllib.parse import quote, unquote

import schemathesis

TRIAL = json.loads(os.environ["API_TRIAL"])
KNOWN_SHARE = 0.7


def use_known_values(values, known, chance, encode=lambda value: value):
    if not isinstance(values, dict):
        return
    for name, value in values.items():
        if name in known and isinstance(value, str) and chance.random() < KNOWN_SHARE:
            values[name] = encode(chance.choice(known[name]))


def shorten_wait(query):
    """A wait outside the schema stays, since it must be refused."""
    try:
        if 1 < float(query["wait"]) <= 60:
            query["wait"] = 1
    except (KeyError, TypeError, ValueError, OverflowError):
        pass


@schemathesis.hook
def before_call(context, case, kwargs):
    # Seeded by the case, so that a repeated case is the same call.
    chance = random.Random(ascii([case.operation.label, case.path_parameters, case.query, case.body]))
    collection = case.path.split("/")[2]
    known = TRIAL["known"]
    use_known_values(case.path_parameters, {**known, **TRIAL["paths"].get(collection, {})}, chance, lambda value: quote(value, safe=""))
    use_known_values(case.query, known, chance)
    use_known_values(case.body, {name: known[name] for name in known if name != "title"}, chance)
    shorten_wait(case.query)
    if collection == "credentials" and unquote(str((case.path_parameters or {}).get("id"))) == TRIAL["ownCredential"]:
        case.path_parameters["id"] = "CRED-0"


@schemathesis.hook
def after_call(context, case, response):
    answer = {"operation": f"{case.method.upper()} {case.path}", "status": response.status_code}
    with open(TRIAL["answersFile"], "a") as answers:
        print(json.dumps(answer), file=answers)
