-- What a server may hold, and a dump easily changes.

SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES';
CREATE TABLE numbers (id int AUTO_INCREMENT PRIMARY KEY, single float, rounded float(7,2), wide double, bits bit(64),
  padded int(5) ZEROFILL, year year, day date, moment timestamp(6) NULL, kind enum('', 'a'));
INSERT INTO numbers VALUES (0, 1234567, 12345.67, 1e-320, ~0, 5, 0, '2020-02-31', 0, 'none of them'),
  (1, 3.402823466e38, NULL, 0.1, 0, NULL, 2000, '0000-00-00', '2020-10-25 00:30:00.5', '');

CREATE TABLE texts (id uuid, four inet4, six inet6, latin text CHARSET latin1, japanese text CHARSET cp932,
  plain text CHARSET ascii, wide text CHARSET utf16, usual text, bytes blob, place geometry, document json);
INSERT INTO texts VALUES
  ('123e4567-e89b-12d3-a456-426655440000', '10.0.0.1', '2001:db8::ab:cde', x'e981', x'8790955c', x'ff', '🐬',
    'a\r\n\0\\''"\Z\t🐬', x'ff00', ST_GeomFromText('POINT(1 2)', 4326), '["é"]'),
  (NULL, NULL, NULL, 'é''', 'あ', '', '', 'NULL', '', NULL, NULL);

CREATE TABLE defaults (face enum('😀', '🐬', 'it''s') DEFAULT '😀', faces set('😀', '?'), short varchar(5) DEFAULT '😀',
  raw binary(2) DEFAULT x'ff00', japanese varchar(3) CHARSET cp932 DEFAULT x'8790', long_text text DEFAULT '😀');
INSERT INTO defaults (face, faces) VALUES (2, '😀,?');
SET sql_mode = DEFAULT;

CREATE TABLE computed (n int CHECK (n > 0), hidden int INVISIBLE, twice int AS (2 * n) STORED, next int AS (n + 1));
SET STATEMENT check_constraint_checks = 0 FOR INSERT INTO computed (n, hidden) VALUES (-1, 7);

CREATE TABLE versioned (n int) WITH SYSTEM VERSIONING;
CREATE TABLE periods (since timestamp(6) AS ROW START, till timestamp(6) AS ROW END, n int,
  PERIOD FOR SYSTEM_TIME (since, till)) WITH SYSTEM VERSIONING;
INSERT INTO versioned VALUES (1), (2);
INSERT INTO periods (n) VALUES (1), (2);
UPDATE versioned SET n = 3 WHERE n = 1;
DELETE FROM periods WHERE n = 1;

INSTALL SONAME 'ha_archive';
INSTALL SONAME 'ha_blackhole';
CREATE TABLE archived (id int AUTO_INCREMENT PRIMARY KEY) ENGINE = ARCHIVE;
INSERT INTO archived VALUES (), ();
CREATE TABLE nowhere (n int) ENGINE = BLACKHOLE;
CREATE TABLE isam (n int, KEY (n)) ENGINE = MyISAM SELECT 1 AS n;
CREATE TABLE merged (n int, KEY (n)) ENGINE = MERGE UNION = (isam);
CREATE TABLE aria ENGINE = Aria SELECT 1 AS n;
CREATE TABLE csv ENGINE = CSV SELECT 1 AS n;

CREATE DATABASE `z's.``base` CHARSET utf8mb4 COMMENT 'it''s';
CREATE SEQUENCE `z's.``base`.counter NOCACHE;
CREATE TABLE counted (id int DEFAULT NEXTVAL(`z's.``base`.counter));
INSERT INTO counted VALUES (), ();
CREATE FUNCTION `z's.``base`.echo(words text) RETURNS text RETURN words;
ALTER DATABASE `z's.``base` CHARSET latin1;

CREATE TABLE `line
break\ ``é';` (`a	b` int, `NULL` int) SELECT 1 AS `a	b`;
CREATE TABLE error SELECT 1 AS n;
CREATE TABLE ERROR SELECT 2 AS m;
CREATE TABLE mysql.notes SELECT 1 AS n;

CREATE VIEW z_inner AS SELECT n, '😀' AS face FROM isam;
CREATE VIEW a_outer AS SELECT face COLLATE utf8mb4_bin AS face FROM z_inner;
CREATE FUNCTION first_face() RETURNS text RETURN (SELECT face FROM z_inner);
CREATE VIEW calling AS SELECT first_face() AS face;

CREATE TRIGGER b_second BEFORE INSERT ON aria FOR EACH ROW SET NEW.n = NEW.n + 1;
CREATE TRIGGER c_first BEFORE INSERT ON aria FOR EACH ROW PRECEDES b_second SET NEW.n = NEW.n * 2;
CREATE TRIGGER a_third BEFORE INSERT ON aria FOR EACH ROW SET NEW.n = -NEW.n;
SET time_zone = '+05:30';
CREATE EVENT yearly ON SCHEDULE EVERY 1 YEAR STARTS '2037-01-01' DO DO 1;

SET NAMES latin1;
CREATE PROCEDURE `thé`() SELECT 'é';
CREATE EVENT `café` ON SCHEDULE AT '2037-01-01' DO DO 'é';
SET NAMES utf8mb4;

CREATE ROLE looking;
CREATE USER reader IDENTIFIED BY 'sesame';
CREATE PROCEDURE greet() SELECT 'é;;';
CREATE DEFINER = looking PROCEDURE look() DO 1;
GRANT SELECT (n) ON isam TO looking;
GRANT EXECUTE ON PROCEDURE greet TO reader;
GRANT looking TO reader;
SET DEFAULT ROLE looking FOR reader;
DROP USER root@localhost;

SET innodb_strict_mode = OFF;
SELECT CONCAT('CREATE TABLE wide (', GROUP_CONCAT('c', seq, ' varchar(50)'), ')') INTO @wide FROM seq_1_to_45;
EXECUTE IMMEDIATE @wide;

SET sql_mode = ORACLE;
DELIMITER //
CREATE PACKAGE tools AS FUNCTION one RETURN int; END //
CREATE PACKAGE BODY tools AS FUNCTION one RETURN int AS BEGIN RETURN 1; END; END //
