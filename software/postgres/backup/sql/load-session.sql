-- The files named load-*.sql go into the dump. This one follows each new connection, so that no setting of the server
-- that loads it gets in the way. With SQL_ASCII, no text is converted. As a replica, the session fires no event trigger.
SET default_transaction_read_only = off; SET statement_timeout = 0; SET lock_timeout = 0; SET role = none;
SET client_encoding = 'SQL_ASCII'; SET standard_conforming_strings = on; SET search_path = ''; SET array_nulls = on;
SET lc_monetary = 'C'; SET transform_null_equals = off; SET session_replication_role = replica;
