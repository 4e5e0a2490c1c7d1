-- This expression turns the outer query's column "acl" into a list, or into null for the default privileges.
CASE WHEN acl IS NOT NULL THEN to_json(ARRAY(
  SELECT json_build_object('privilege', privilege_type, 'is_grantable', is_grantable, 'grantor', grantor::regrole,
    'grantee', CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
  FROM aclexplode(nullif(acl, '{}'))
)) END
