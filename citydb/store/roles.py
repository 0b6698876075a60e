"""Database roles for those who only read the city, and for those who also measure it."""

import secrets
from urllib.parse import quote, urlsplit

from psycopg import sql

from citydb.errors import DatabaseError, InputError
from citydb.store.database import Connection, Database, scalar
from citydb.store.queries import query

LONGEST_NAME = 63


def grant_role(database: Database, name: str, *, operator: bool) -> str:
    """Give a role the rights of a reader or an operator and no others, and give a URL that logs in as it.

    A role that does not exist is made, with a random password that only the URL holds.
    """
    if not 0 < len(name.encode()) <= LONGEST_NAME or name.lower() == "public":
        raise InputError(f"{name!r} cannot be a role: a name has 1 to {LONGEST_NAME} bytes and is not 'public'")
    _ = database.project
    login = quote(name, safe="")
    with database.transaction() as connection:
        # PostgreSQL answers a grant by anyone else with a mere warning.
        if not scalar(connection, "owns_project"):
            raise DatabaseError(f"only the role that made the project in {database.name} can grant rights on it")
        special = scalar(connection, "role_is_special", {"name": name})
        if special:
            raise InputError(f"the role {name!r} is a superuser or owns the project, so its rights cannot be limited")
        if special is None:
            # Hashed here, so that the password itself reaches no server log.
            password = secrets.token_urlsafe(18)
            verifier = connection.pgconn.encrypt_password(password.encode(), name.encode(), b"scram-sha-256")
            connection.execute(
                sql.SQL(query("create_role")).format(verifier=verifier.decode(), role=sql.Identifier(name))
            )
            login += f":{password}"
        set_rights(connection, name, operator=operator)
        # A URL without a database means the one that is named as its user.
        path = "/" + quote(connection.info.dbname, safe="")
    url = urlsplit(database.url)
    options = "&".join(pair for pair in url.query.split("&") if not pair.startswith(("user=", "password=")))
    return url._replace(netloc=f"{login}@{url.netloc.rpartition('@')[2]}", path=path, query=options).geturl()


def set_rights(connection: Connection, name: str, *, operator: bool) -> None:
    names = {"role": sql.Identifier(name), "database": sql.Identifier(connection.info.dbname)}
    for grant in (
        "grant_reading",
        "grant_queue_reading",
        *(("grant_operating", "grant_queue_working") if operator else ()),
    ):
        connection.execute(sql.SQL(query(grant)).format(**names))


def granted_roles(connection: Connection) -> dict[str, bool]:
    """The roles that were given rights, and whether each is an operator."""
    return dict(connection.execute(query("granted_roles")).fetchall())
