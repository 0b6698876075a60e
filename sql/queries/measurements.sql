-- name: insert_survey
insert into v3d.survey (revision, source, sigma_plan, sigma_height)
values (%(revision)s, %(source)s, %(plan)s, %(height)s)
returning fid;

-- name: measurement_keys
-- One by one, since inserts into city.measurement draw from the same sequence without taking a turn.
select array(select nextval('v3d.measurement_fid_seq') from generate_series(1, %(count)s));

-- name: read_measurements
select fid, survey, code, st_x(geom), st_y(geom), st_z(geom), name, file_row
from v3d.measurement
where fid = any(%(fids)s);

-- name: withdraw_measurements
update v3d.measurement set withdrawn_in = %(revision)s where fid = any(%(fids)s) and withdrawn_in is null;

-- name: ground_at
-- The order, with allow_sorting off, leaves the planner no way but the spatial index.
select g.fid, p.x, p.y, st_z(g.geom)
from unnest(%(x)s::float8[], %(y)s::float8[]) p (x, y)
cross join lateral (
    select fid, geom from v3d.measurement
    where withdrawn_in is null and unit is null and line is null and geom && st_setsrid(st_makepoint(p.x, p.y), %(srid)s)
    order by geom <-> st_setsrid(st_makepoint(p.x, p.y), %(srid)s)
) g
where st_x(g.geom) = p.x and st_y(g.geom) = p.y;

-- name: allow_sorting
select set_config('enable_sort', %(allowed)s::text, true);

-- name: nearest_ground
select p.number, st_x(g.geom), st_y(g.geom), st_z(g.geom)
from unnest(%(x)s::float8[], %(y)s::float8[]) with ordinality p (x, y, number)
cross join lateral (
    select geom from v3d.measurement
    where withdrawn_in is null and unit is null and line is null
    order by geom <-> st_setsrid(st_makepoint(p.x, p.y), %(srid)s)
    limit %(count)s
) g;

-- name: revert_ground
-- Withdraw a survey's common ground points and bring back what they replaced: at each position, the points of the
-- latest revision that stands.
-- Positions are matched by sorting. The planner cannot know how many points there are, and would join them pair by pair.
with withdrawn as (
    update v3d.measurement set withdrawn_in = %(revision)s
    where survey = %(survey)s and withdrawn_in is null and unit is null and line is null
    returning st_x(geom) as x, st_y(geom) as y
), earlier as (
    select fid, revision = max(revision) over place and bool_or(fid is null) over place as stands
    from (
        select null::bigint as fid, x, y, null::bigint as revision from withdrawn
        union all
        select m.fid, st_x(m.geom), st_y(m.geom),
            (select s.revision from v3d.survey s where s.fid = m.survey and s.reverted_in is null)
        from v3d.measurement m
        where m.withdrawn_in is not null and m.unit is null and m.line is null
    ) points
    window place as (partition by x, y)
), restored as (
    update v3d.measurement set withdrawn_in = null where fid = any(array(select fid from earlier where stands))
)
select x, y from withdrawn;

-- name: project_extent
-- From the ends of the keys, not from all rows: it need only say where on Earth the project is.
select st_xmin(box), st_ymin(box), st_xmax(box), st_ymax(box)
from (
    select st_extent(geom) as box
    from (
        (select geom from v3d.measurement where withdrawn_in is null order by fid limit 100)
        union all (select geom from v3d.measurement where withdrawn_in is null order by fid desc limit 100)
        union all (select footprint from v3d.entity order by fid limit 100)
        union all (select footprint from v3d.entity order by fid desc limit 100)
    ) sample
) extent
where box is not null;

-- name: take_inbox
-- A unit may have become one that takes no points since they were made. Those stay, and hold up no others.
with taken as (delete from v3d.inbox where v3d.why_no_points(unit) is null returning *)
select t.fid, t.unit, t.code, st_x(t.geom), st_y(t.geom), st_z(t.geom), m.fid, u.id
from taken t
left join v3d.measurement m on m.fid = t.replaces and m.withdrawn_in is null
left join v3d.unit u on u.fid = m.unit
order by t.fid;

-- name: waiting_operators
select distinct operator from (select distinct operator, unit from v3d.inbox) i
where v3d.why_no_points(unit) is null
order by 1;

-- name: stranded_points
select count(*), v3d.why_no_points(unit) from v3d.inbox group by unit having v3d.why_no_points(unit) is not null
order by unit;
