"""Points most of schemathesis's calls at things that exist, and notes every answer. api.trial.ts sets API_TRIAL."""

import json
import os
import random
from urllib.parse import quote, unquote

import schemathesis

TRIAL = json.loads(os.environ["API_TRIAL"])
KNOWN_SHARE = 0.7
WAITING_SHARE = 0.2


def use_known_values(values, known, chance, encode=lambda value: value):
    if not isinstance(values, dict):
        return
    for name, value in values.items():
        if name in known and isinstance(value, str) and chance.random() < KNOWN_SHARE:
            values[name] = encode(chance.choice(known[name]))


def shorten_wait(query, chance):
    """Shortens a long poll to a second at most. A wait outside the schema stays, since it must be refused."""
    try:
        if float(query["wait"]) in range(1, 61):
            query["wait"] = int(chance.random() < WAITING_SHARE)
    except (KeyError, TypeError, ValueError, OverflowError):
        pass


@schemathesis.hook
def before_call(context, case, kwargs):
    # The case seeds the generator, so that a repeated case is the same call.
    chance = random.Random(ascii([case.operation.label, case.path_parameters, case.query, case.body]))
    collection = case.path.split("/")[2]
    known = TRIAL["known"]
    in_path = {**known, **TRIAL["paths"].get(collection, {})}
    use_known_values(case.path_parameters, in_path, chance, lambda value: quote(value, safe=""))
    use_known_values(case.query, known, chance)
    # In a body, a title is a new name.
    use_known_values(case.body, {name: known[name] for name in known if name != "title"}, chance)
    shorten_wait(case.query, chance)
    if collection == "credentials" and unquote(str((case.path_parameters or {}).get("id"))) == TRIAL["ownCredential"]:
        case.path_parameters["id"] = "CRED-0"


@schemathesis.hook
def after_call(context, case, response):
    answer = {"operation": f"{case.method.upper()} {case.path}", "status": response.status_code}
    with open(TRIAL["answersFile"], "a") as answers:
        print(json.dumps(answer), file=answers)
