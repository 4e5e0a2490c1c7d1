-- A server of which a plain pg_dumpall loses parts, or gives a dump that does not load.
CREATE ROLE ann LOGIN PASSWORD 'sesame';
CREATE ROLE "Bob ""the"" boss;" CREATEROLE;
CREATE ROLE readers;
COMMENT ON ROLE readers IS E'They read.\nCREATE ROLE postgres;\n\\restrict x';
SET ROLE "Bob ""the"" boss;";
GRANT readers TO ann;
RESET ROLE;

CREATE EXTENSION earthdistance CASCADE;
CREATE TABLE places (lat float8, lon float8, position earth GENERATED ALWAYS AS (ll_to_earth(lat, lon)) STORED);
INSERT INTO places VALUES (48.1, 1 / 3.0);
CREATE INDEX ON places USING gist (ll_to_earth(lat, lon));

-- Each tenant's function must find the helper of its own schema.
CREATE SCHEMA first;
CREATE SCHEMA second;
CREATE FUNCTION first.helper() RETURNS int IMMUTABLE RETURN 1;
CREATE FUNCTION second.helper() RETURNS int IMMUTABLE RETURN 2;
CREATE FUNCTION second.number(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN helper(); END';
SET search_path = second;
CREATE TABLE numbered (n int, number int GENERATED ALWAYS AS (number(n)) STORED);
INSERT INTO numbered VALUES (0);
CREATE MATERIALIZED VIEW renumbered AS SELECT number(1);
-- The first row keeps what an earlier function gave.
CREATE OR REPLACE FUNCTION number(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN helper() / $1; END';
INSERT INTO numbered VALUES (1);
RESET search_path;

-- The rows of "early" load before those that its checks need.
CREATE TABLE late AS SELECT 1 AS n;
CREATE FUNCTION is_known(int) RETURNS boolean LANGUAGE sql AS 'SELECT EXISTS (SELECT FROM late WHERE n = $1)';
CREATE DOMAIN known AS int CHECK (is_known(VALUE));
CREATE TABLE early (n int CONSTRAINT known CHECK (is_known(n)), m known) PARTITION BY LIST (n);
COMMENT ON CONSTRAINT known ON early IS 'It''s known.';
CREATE TABLE early_rest PARTITION OF early DEFAULT;
INSERT INTO early VALUES (1, 1);

CREATE UNLOGGED TABLE "odd
'name' :x \." (text text, amount money, span interval, day date);
INSERT INTO "odd
'name' :x \." VALUES ('🐘', 1.5, '-1 day 2 hours', '2001-02-03');
CREATE TABLE lines AS SELECT unnest(ARRAY['\.', '-- Name: x; Type: VIEW; Schema: -; Owner: ', 'CREATE ROLE postgres;', '''']);
ALTER TABLE lines ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE FUNCTION mimic() RETURNS text LANGUAGE sql AS $body$ SELECT $$
-- Data for Name: x; Type: TABLE DATA; Schema: public; Owner: postgres
COPY x FROM stdin;
\unrestrict x
$$ $body$;
CREATE SEQUENCE counter;
SELECT setval('counter', 41);
CREATE MATERIALIZED VIEW unfilled AS SELECT 1 / 0 AS n WITH NO DATA;
CREATE MATERIALIZED VIEW filled AS SELECT is_known(1);

SELECT lo_create(776), lo_from_bytea(777, (SELECT string_agg(sha256(int4send(n)), '') FROM generate_series(1, 9000) n));
SELECT lo_create(778), lo_put(778, 300000, 'after a hole');
ALTER LARGE OBJECT 777 OWNER TO ann;
COMMENT ON LARGE OBJECT 777 IS 'A picture';
GRANT SELECT ON LARGE OBJECT 777 TO readers WITH GRANT OPTION;
SET ROLE readers;
GRANT SELECT ON LARGE OBJECT 777 TO PUBLIC;
RESET ROLE;

CREATE TABLE audit (tag text);
CREATE FUNCTION audit() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO public.audit VALUES (tg_tag); END';
CREATE EVENT TRIGGER audit ON ddl_command_end EXECUTE FUNCTION audit();

CREATE DATABASE "-d a=b 'é' ""\?%/" OWNER ann ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0 CONNECTION LIMIT 3;
CREATE DATABASE closed LOCALE_PROVIDER icu ICU_LOCALE 'sv' TEMPLATE template0;
COMMENT ON DATABASE closed IS 'Last year';
\connect closed
DROP SCHEMA public;
CREATE SCHEMA archive CREATE TABLE kept (n int);
INSERT INTO archive.kept VALUES (7);
\connect template1
CREATE TABLE everywhere AS SELECT 1 AS n;
\connect db
ALTER DATABASE closed ALLOW_CONNECTIONS false;

ALTER ROLE ALL SET timezone = 'Asia/Tokyo';
ALTER DATABASE postgres SET search_path = "$user", "My, app", public;
ALTER DATABASE template1 SET search_path = '';
ALTER ROLE ann IN DATABASE postgres SET work_mem = '7MB';
ALTER ROLE ann SET app.motto = 'a=b, "c"';
REVOKE CONNECT ON DATABASE postgres FROM PUBLIC;
GRANT CREATE ON DATABASE db TO readers;
ALTER SYSTEM SET work_mem = '64MB';
ALTER SYSTEM SET shared_preload_libraries = auto_explain, pg_stat_statements;
LOAD 'auto_explain';
ALTER SYSTEM SET auto_explain.log_min_duration = '1h';
