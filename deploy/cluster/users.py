"""Joins the users and rules of provisioned feeders into users.conf, in the current folder.

python users.py PROVISIONED...
"""

import json
import os
import sys
from pathlib import Path


def users_of(folder: str) -> list[dict]:
    path = Path(folder, "broker", "nats.conf")
    try:
        users = json.loads(path.read_bytes())["authorization"]["users"]
    except (OSError, ValueError, LookupError, TypeError) as error:
        sys.exit(f"{path} is not as feederlens provision writes it: {error}")
    # With no users NATS lets anyone in, and a user with no password has no other proof here.
    if not users or not all(user.get("password") for user in users):
        sys.exit(f"{folder} must be provisioned with --login password.")
    return users


def main(folders: list[str]) -> None:
    if not folders:
        sys.exit(__doc__)
    users, owners = [], {}
    for folder in folders:
        users += (own := users_of(folder))
        feeder = own[0]["permissions"]["publish"]["allow"][0].split(".")[2]
        if feeder in owners:
            sys.exit(f"{owners[feeder]} and {folder} are for feeders of one name, whose topics would mix.")
        owners[feeder] = folder
    os.umask(0o077)
    scratch = Path("users.conf.part")
    scratch.write_text(f"authorization: {json.dumps({'users': users}, indent=1)}\n")
    scratch.replace("users.conf")


if __name__ == "__main__":
    main(sys.argv[1:])
