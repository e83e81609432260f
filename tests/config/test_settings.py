from datetime import timedelta
from importlib.util import find_spec
from types import SimpleNamespace

import pytest
import sqlalchemy as sa
from celery import Celery
from celery.exceptions import ImproperlyConfigured
from kombu import compression

from celery_sqlresults import SessionManager
from celery_sqlresults.config import urls
from celery_sqlresults.config.settings import Settings
from tests.conftest import app_for

pytestmark = pytest.mark.oldest


def read(namespace=None, **conf):
    app = Celery(set_as_current=False)
    app.config_from_object(SimpleNamespace(**conf), namespace=namespace)
    return Settings.read(app.conf)


@pytest.mark.parametrize(
    ("key", "typed", "field", "value"),
    [
        ("result_expires", "\ufeff300\r\n", "expires", 300),
        ("result_expires", timedelta(hours=1), "expires", 3600),
        ("result_expires", "None", "expires", None),
        ("result_expires", None, "expires", None),
        ("result_expires", "1d", "expires", 86400),
        ("result_expires", '"30 Days"', "expires", 30 * 86400),
        ("result_expires", "Never", "expires", 0),
        ("result_expires", "", "expires", 86400),
        ("result_failure_expires", "never", "failure_expires", 0),
        ("result_failure_expires", " ", "failure_expires", None),
        ("database_outage_timeout", "1h30m", "outage_timeout", 5400),
        ("database_auto_migrate", "", "auto_migrate", True),
        ("database_auto_migrate", "N", "auto_migrate", False),
        ("result_extended", "Y", "extended", True),
        ("result_serializer", "JSON", "serializer", "json"),
        ("result_compression", "GZIP", "compression", "gzip"),
        ("result_compression", "off", "compression", None),
        ("result_accept_content", "['JSON', 'Pickle']", "accept", ("json", "pickle")),
        ("database_engine_options", {"echo": "false"}, "engine_options", {"echo": False}),
        ("database_engine_options", {"pool_size": ""}, "engine_options", {}),
        ("database_auto_migrate", "false", "auto_migrate", False),
        ("database_auto_migrate", "0", "auto_migrate", False),
        ("result_extended", "TRUE", "extended", True),
        ("database_pool_idle_timeout", None, "pool_idle_timeout", None),
        ("database_cleanup_batch_size", "250", "cleanup_batch_size", 250),
        ("result_backend_max_retries", "7", "max_retries", 7),
        ("result_accept_content", "json, msgpack", "accept", ("json", "msgpack")),
        ("database_engine_options", '{"pool_size": "4"}', "engine_options", {"pool_size": 4}),
        ("database_engine_callback", "builtins:print", "engine_callback", print),
    ],
)
def test_typed_value_means_what_it_says(key, typed, field, value):
    assert getattr(read(**{key: typed}), field) == value


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("result_expires", "a day"),
        ("result_expires", -1),
        ("result_expires", "1M"),
        ("database_cleanup_batch_size", "5.000"),
        ("database_engine_options", {"echo": "loud"}),
        ("result_expires", "1,5"),
        ("result_expires", True),
        ("database_track_sent", "maybe"),
        ("database_cleanup_batch_size", 0),
        ("database_pool_reaping_frequency", 0),
        ("database_outage_timeout", "nan"),
        ("database_table_names", {"tasks": "t"}),
        ("database_table_names", {"task": "a\0"}),
        ("database_table_names", {"task": "same", "group": "same"}),
        ("database_table_schemas", "public"),
        ("database_engine_callback", "no.such:thing"),
        ("database_engine_callback", 3),
        ("database_engine_options", {"pool_size": "many"}),
        ("result_serializer", "xml"),
        ("result_accept_content", ["xml"]),
        ("result_compression", "rar"),
    ],
)
def test_bad_value_is_refused_with_the_settings_name(key, value):
    with pytest.raises(ImproperlyConfigured, match=key):
        read(**{key: value})


def test_settings_are_found_under_a_namespace():
    settings = read(
        "CELERY",
        CELERY_RESULT_BACKEND_ALWAYS_RETRY=False,
        CELERY_DATABASE_OUTAGE_TIMEOUT=9,
        DATABASE_URL="the Django project's own",
    )
    assert (settings.always_retry, settings.outage_timeout, settings.url) == (False, 9, None)


def test_old_spellings_are_found():
    settings = read(
        CELERY_RESULT_DBURI="sqlite://",
        CELERY_RESULT_DB_TABLENAMES={"task": "t"},
        CELERY_TASK_RESULT_EXPIRES=5,
    )
    assert (settings.url, settings.names.task_table, settings.expires) == ("sqlite://", "t", 5)


def test_celerys_default_retry_settings_do_not_count_as_set():
    assert (read().always_retry, read().max_retries) == (None, None)


def test_database_url_serves_when_the_backend_names_none():
    for name in ("sqlresults", "sqlresults://"):
        app = app_for("", result_backend=name, database_url="db+sqlite://\n")
        assert app.backend.as_uri() == "sqlite://"
    with pytest.raises(ImproperlyConfigured, match="database_url"):
        app_for("", result_backend="sqlresults").backend  # noqa: B018


@pytest.mark.parametrize(
    "typed", ["postgres://h/d", "postgresql://h/d\r\n", "\ufeff Postgres://h/d "]
)
def test_url_gets_an_installed_driver(typed):
    url = urls.resolve(urls.tidy(typed))
    assert (url.get_backend_name(), url.database) == ("postgresql", "d")
    assert find_spec(url.get_driver_name())


def test_missing_driver_names_the_extra(monkeypatch):
    monkeypatch.setattr(urls, "find_spec", lambda module: None)
    with pytest.raises(ImproperlyConfigured, match=r"celery-sqlresults\[psycopg\]"):
        urls.resolve("postgresql://h/d")


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("postgresql://u:hunter2@h:port/d", "cannot be parsed"),
        ("postgresql://u:hun@hunter2@h/d", "%40"),
        ("postgresql://u:@hunter2@h/d", "%40"),
        ("postgresql://u:x@hunter2?y@h/d", "%40"),
        ("postgresql://u:x@hunter2?word=1@h/d", "%40"),
        ("postgresql://u:x@hunter2/y?word=1@h:5432/d", "%40"),
        ("mysql://h:3306/d?passwd=x@hunter2", "%40"),
        ("mysql://u:hunter2@h/d?ssl-mode=SOMETIMES", "REQUIRED"),
        ("mysql://u:hunter2@h/d?ssl-mode=VERIFY_CA", "ssl-ca"),
        ("postgresql+asyncpg://u:hunter2@h/d", "asyncio"),
        ("postgress://u:hunter2@h/d", "postgress"),
        ("sqlite://u:hunter2@h/d", "SQLite URL"),
    ],
)
def test_bad_url_is_explained_without_its_password(url, cause):
    with pytest.raises(ImproperlyConfigured, match=cause) as raised:
        app_for(url).backend  # noqa: B018
    assert "hunter2" not in str(raised.getrepr(style="native")).split("ImproperlyConfigured")[-1]


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("mysql://u:hunter2@h/d", "mysql://u:**@h/d"),
        ("mysql://u:@hun?ter2@h/d", "mysql://u:**@h/d"),
        ("mysql://u:hunter2@h/d?program_name=a@b", "mysql://u:**@h/d?program_name=a@b"),
        ("mysql://u@azure:hun/t:er2@h/d", "mysql://u@azure:**@h/d"),
        ("mysql://h:3306/d?passwd=hun%40ter2&a=b", "mysql://h:3306/d?passwd=**&a=b"),
        (
            "postgresql://u@/d?password=a&sslpassword=b",
            "postgresql://u@/d?password=**&sslpassword=**",
        ),
        ("mssql:///?odbc_connect=UID%3Du%3BPWD%3Dhunter2", "mssql:///?odbc_connect=**"),
    ],
)
def test_every_password_is_masked(url, shown):
    assert urls.masked(url) == shown


def test_as_uri_masks_unless_asked():
    url = "mysql+pymysql://u:hunter2@127.0.0.1/d"
    backend = app_for(url, database_create_tables_at_setup=False).backend
    assert (backend.as_uri(), backend.as_uri(True)) == (url.replace("hunter2", "**"), url)


@pytest.mark.on("mariadb")
@pytest.mark.parametrize("driver", ["pymysql", "mysqldb"])
def test_ssl_mode_is_obeyed(database, driver):
    pytest.importorskip({"mysqldb": "MySQLdb"}.get(driver, driver))
    url = sa.make_url(database.url).set(drivername=f"mysql+{driver}", query={})

    def cipher(mode):
        engine = SessionManager().get_engine(f"{url.render_as_string(False)}?ssl-mode={mode}")
        with engine.connect() as connection:
            return connection.exec_driver_sql("SHOW STATUS LIKE 'Ssl_cipher'").one()[1]

    assert cipher("disabled") == ""
    if database.scalar("SELECT @@ssl_cert"):
        assert cipher("REQUIRED")
    else:
        with pytest.raises(sa.exc.OperationalError, match="SSL"):
            cipher("REQUIRED")


def test_backend_works_with_settings_typed_as_text():
    typed = {"result_serializer": "JSON", "result_compression": "GZIP", "result_expires": "1d"}
    backend = app_for("sqlite://", accept_content="JSON", **typed).backend
    backend.mark_as_done("t", [1])
    assert (backend.get_result("t"), backend.expires) == ([1], timedelta(days=1))


def test_compression_method_may_be_one_that_the_app_registered(monkeypatch):
    for table in ("_encoders", "_decoders", "_aliases"):  # so that the registration is undone
        monkeypatch.setattr(compression, table, dict(getattr(compression, table)))
    with pytest.raises(ImproperlyConfigured, match=r"installed methods are .*gzip.*zlib"):
        read(result_compression="lz4")
    compression.register(bytes, bytes, "application/x-lz4", aliases=["lz4"])
    assert read(result_compression=" LZ4\r\n").compression == "lz4"
