-- name: prepare_session
-- PostGIS may be in a schema off the search path. Compiling a query takes longer than any of ours runs.
-- A client whose machine has gone must not keep the write lock, or a worker's pieces, for more than a minute.
select
    set_config('jit', 'off', false),
    set_config('tcp_keepalives_idle', '30', false),
    set_config('tcp_keepalives_interval', '10', false),
    set_config('tcp_keepalives_count', '3', false),
    set_config('search_path', concat_ws(', ', nullif(current_setting('search_path'), ''), (
        select extnamespace::regnamespace::text from pg_extension where extname = 'postgis'
    )), false);

-- name: begin_reading
begin isolation level repeatable read, read only;

-- name: export_snapshot
select pg_export_snapshot();

-- name: join_snapshot
begin isolation level repeatable read, read only;
set transaction snapshot {snapshot};

-- name: begin_writing
-- Plans, those of foreign key checks too, are made once, perhaps while a table is still small enough to scan; a bulk
-- write would then scan it once for each row.
begin isolation level read committed;
set local enable_seqscan = off;
set local citydb.writer = on;

-- name: take_turn
-- The key is "citydb" in ASCII.
select pg_advisory_xact_lock(109300096160866);

-- name: limit_time
select set_config('statement_timeout', %(milliseconds)s::text, true);

-- name: revise
select v3d.revise(%(action)s, %(summary)s, %(operator)s);

-- name: reserve_keys
select v3d.reserve(%(sequence)s::regclass, %(count)s);

-- name: has_project
select to_regclass('v3d.project') is not null;

-- name: project
select crs, name, plan_unit, height_unit, srid, (select version_num from v3d.alembic_version) from v3d.project;

-- name: postgis_versions
select installed_version, default_version from pg_available_extensions where name = 'postgis';

-- name: create_postgis
create extension postgis;

-- name: occupied_schema
select min(n.nspname) from pg_namespace n join pg_class c on c.relnamespace = n.oid where n.nspname in ('v3d', 'city');

-- name: create_schema
create schema if not exists v3d;

-- name: srid_of_code
select min(srid) from spatial_ref_sys where upper(auth_name) = %(authority)s and auth_srid::text = %(code)s;

-- name: srid_of_wkt
select min(srid) from spatial_ref_sys where srid >= 900000 and srtext = %(wkt)s;

-- name: add_srid
insert into spatial_ref_sys (srid, auth_name, srtext)
select greatest(max(srid) + 1, 990000), 'citydb', %(wkt)s from spatial_ref_sys
returning srid;

-- name: insert_project
insert into v3d.project (crs, name, srid, plan_unit, height_unit)
values (%(crs)s, %(name)s, %(srid)s, %(plan_unit)s, %(height_unit)s);

-- name: analyze
-- A fifth of the usual sample plans these queries as well, and is several times quicker to take.
set local default_statistics_target = 20;
analyze (skip_locked) v3d.unit, v3d.unit_version, v3d.measurement, v3d.entity, v3d.object, v3d.face;
