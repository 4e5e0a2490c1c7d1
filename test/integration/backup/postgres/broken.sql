-- Objects that the server holds and could not make again, and things that no dump carries.
CREATE TABLE parents (id int PRIMARY KEY);
CREATE TABLE children (id int CONSTRAINT orphaned REFERENCES parents, expires timestamptz);
ALTER TABLE children ADD CONSTRAINT expired CHECK (expires >= now());
SET session_replication_role = replica;
INSERT INTO children VALUES (1, now()), (1, now());

CREATE FUNCTION fragile(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
CREATE INDEX failing ON children (fragile(id));
COMMENT ON INDEX failing IS 'Its comment gives no second warning.';
CREATE MATERIALIZED VIEW failed AS SELECT fragile(id) FROM children;
CREATE OR REPLACE FUNCTION fragile(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN gone(); END';
CREATE MATERIALIZED VIEW stale AS SELECT id FROM parents;
CREATE MATERIALIZED VIEW total AS SELECT count(*) FROM parents;
CREATE MATERIALIZED VIEW fresh AS SELECT timestamptz '2000-01-01 00:00Z' AS stored, 0.1::float8, 'é'::text, '\x00'::bytea;
INSERT INTO parents VALUES (2);
CREATE FUNCTION unloadable() RETURNS int LANGUAGE internal AS 'pg_backend_pid';
UPDATE pg_proc SET prolang = (SELECT oid FROM pg_language WHERE lanname = 'c'), probin = 'missing'
  WHERE proname = 'unloadable';
CREATE VIEW dependent AS SELECT unloadable();
CREATE VIEW endless AS SELECT 1 AS n;
CREATE OR REPLACE VIEW endless AS SELECT n FROM endless;

-- These rows load into other partitions, which is no loss and gives no warning.
CREATE TYPE letter AS ENUM ('a', 'b', 'c', 'd', 'e', 'f', 'g');
CREATE TABLE hashed (letter letter) PARTITION BY HASH (letter);
CREATE TABLE even PARTITION OF hashed FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE odd PARTITION OF hashed FOR VALUES WITH (MODULUS 2, REMAINDER 1);
INSERT INTO hashed SELECT letter
  FROM unnest(enum_range(NULL::letter)) WITH ORDINALITY AS letters (letter, n), generate_series(1, 1 << n::int);

\set ON_ERROR_STOP off
CREATE UNIQUE INDEX CONCURRENTLY halfway ON children (id);
\set ON_ERROR_STOP on
CREATE EXTENSION citext;
CREATE TABLE adopted (n int);
ALTER EXTENSION citext ADD TABLE adopted;
CREATE TABLE information_schema.hidden (n int);
SELECT pg_create_physical_replication_slot('follower');
SET allow_in_place_tablespaces = on;
CREATE TABLESPACE fast LOCATION '';
CREATE SUBSCRIPTION feed CONNECTION 'host=/nowhere password=secret' PUBLICATION news WITH (connect = false);
ALTER SUBSCRIPTION feed ENABLE;
ALTER SYSTEM SET archive_command = 'false secret';
ALTER SYSTEM SET shared_preload_libraries = missing;
ALTER SYSTEM SET wal_level = minimal;
ALTER SYSTEM SET max_wal_senders = 0;
