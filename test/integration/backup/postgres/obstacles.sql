-- Settings that would spoil or stop a dump, and then its load.
ALTER ROLE postgres SET statement_timeout = 1;
ALTER ROLE postgres SET lock_timeout = 1;
ALTER ROLE postgres SET idle_session_timeout = 1;
ALTER ROLE postgres SET idle_in_transaction_session_timeout = 1;
ALTER ROLE postgres SET default_transaction_read_only = on;
ALTER ROLE postgres SET default_transaction_isolation = serializable;
ALTER ROLE postgres SET role = ann;
ALTER ROLE postgres SET session_preload_libraries = missing;
ALTER DATABASE db SET extra_float_digits = -10;
ALTER DATABASE db SET client_encoding = SJIS;
ALTER DATABASE db SET datestyle = 'SQL, DMY';
ALTER DATABASE db SET intervalstyle = sql_standard;
ALTER DATABASE db SET standard_conforming_strings = off;
ALTER DATABASE db SET bytea_output = escape;
ALTER DATABASE db SET quote_all_identifiers = on;
ALTER DATABASE db SET row_security = off;
ALTER DATABASE db SET exit_on_error = on;
