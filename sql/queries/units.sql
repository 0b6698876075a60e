-- name: find_units
select id, fid, version, status, reason, building from v3d.unit where id = any(%(ids)s);

-- name: versions_of_units
select version from v3d.unit where fid = any(%(fids)s) and version is not null order by fid;

-- name: read_versions
select
    v.fid, u.id, v.previous, v.change, v.surveys, v.measurements, v.building, v.class, v.attributes, v.engine,
    v.sigma_plan, v.sigma_height, v.fault, v.edits, v.roof_digest, v.ground_digest, v.tree
from v3d.unit_version v join v3d.unit u on u.fid = v.unit
where v.fid = any(%(fids)s);

-- name: set_versions
-- A unit's measurements are in use exactly while its newest version lists them.
with newest as (
    update v3d.unit u set version = v.fid
    from v3d.unit_version v
    where v.fid = any(%(fids)s) and u.fid = v.unit
    returning u.fid, v.measurements
)
update v3d.measurement m
set withdrawn_in = case when m.withdrawn_in is null then %(revision)s end
from newest n
where m.unit = n.fid and (m.withdrawn_in is null) <> (m.fid = any(n.measurements));

-- name: save_states
update v3d.unit u
set built_version = s.built_version, building = s.building, engine = s.engine, status = s.status, reason = s.reason,
    rmse = s.rmse, residuals = s.residuals, alternatives = s.alternatives, ground = s.ground,
    centre = st_setsrid(st_makepoint(s.centre[1], s.centre[2]), %(srid)s),
    reach = st_makeenvelope(s.reach[1], s.reach[2], s.reach[3], s.reach[4], %(srid)s),
    geom = st_setsrid(s.geom::geometry, %(srid)s)
from jsonb_to_recordset(%(states)s) as s (
    id text, built_version bigint, building text, engine text, status text, reason text, rmse float8, residuals real[],
    alternatives jsonb, ground float8, centre float8[], reach float8[], geom text
)
where u.id = s.id;

-- name: fail_units
update v3d.unit set status = 'failed', reason = %(reason)s, building = null, built_version = null where id = any(%(ids)s);

-- name: members_of_buildings
select u.building, u.id, v.attributes
from v3d.unit u join v3d.unit_version v on v.fid = u.built_version
where u.building = any(%(ids)s)
order by u.id collate "C";

-- name: failed_units
select id from v3d.unit where fid = any(%(fids)s) and status = 'failed';

-- name: units_in_reach
select fid, version is null, coalesce(version <> built_version, false), ground, st_x(centre), st_y(centre)
from v3d.unit
where fid in (
    select u.fid
    from unnest(%(west)s::float8[], %(south)s::float8[], %(east)s::float8[], %(north)s::float8[]) b (w, s, e, n)
    join v3d.unit u on u.reach && st_makeenvelope(b.w, b.s, b.e, b.n, %(srid)s)
)
order by fid;

-- name: set_reach
update v3d.unit u
set reach = st_makeenvelope(s.reach[1], s.reach[2], s.reach[3], s.reach[4], %(srid)s)
from jsonb_to_recordset(%(states)s) as s (fid bigint, reach float8[])
where u.fid = s.fid;

-- name: all_units
select fid, version is null from v3d.unit where status <> 'removed' order by fid;

-- name: reverted_surveys
select fid from v3d.survey where reverted_in is not null;

-- name: units_of_features
-- The units that these features are built from, and those that would join them if they could be built.
select u.id from v3d.entity e join v3d.entity p on p.feature = e.fid join v3d.unit u on u.fid = p.unit
where e.parent is null and e.id = any(%(ids)s)
union
select u.id from v3d.unit u join v3d.unit_version v on v.fid = u.version
where u.status in ('review', 'failed', 'queued') and u.building is null and coalesce(v.building, u.id) = any(%(ids)s)
order by 1;
