-- Wavelet surfaces: their settings, files, guides, points and windows.

-- name: find_surface
-- By name; without one, the terrain.
select
    fid, name, is_terrain, revision, wavelet, dx, dy, smoothing, stiffness, x0, y0, size, margin, sigma, spacing, gap,
    keep_blunders
from v3d.surface
where name = %(name)s::text or %(name)s::text is null and is_terrain;

-- name: insert_surface
insert into v3d.surface (
    name, revision, is_terrain, wavelet, dx, dy, x0, y0, size, margin, smoothing, stiffness, sigma, spacing, gap,
    keep_blunders, trials
)
values (
    %(name)s, %(revision)s, %(is_terrain)s, %(wavelet)s, %(dx)s, %(dy)s, %(x0)s, %(y0)s, %(size)s, %(margin)s,
    %(smoothing)s, %(stiffness)s, %(sigma)s, %(spacing)s, %(gap)s, %(keep_blunders)s, %(trials)s
)
returning fid;

-- name: delete_surface
delete from v3d.surface where fid = %(surface)s;

-- name: rename_surface
update v3d.surface set name = %(name)s, revision = %(revision)s where fid = %(surface)s;

-- name: touch_surface
update v3d.surface set revision = %(revision)s where fid = %(surface)s;

-- name: set_is_terrain
update v3d.surface set is_terrain = %(is_terrain)s, revision = %(revision)s where fid = %(surface)s;

-- name: announce_terrain
-- A change that lists nothing, so that viewers look at the ground again.
insert into v3d.change_pending default values;

-- name: describe_surfaces
select
    c.name, c.is_terrain, c.wavelet, array[c.dx, c.dy], s.smoothing, s.stiffness, s.gap, c.windows, c.points,
    c.blunders, c.variance_factor, c.rmse, c.revision,
    case when c.geom is not null then array[st_xmin(c.geom), st_ymin(c.geom), st_xmax(c.geom), st_ymax(c.geom)] end,
    array(select name from v3d.surface_source where surface = s.fid order by fid),
    s.trials
from city.surface c join v3d.surface s using (fid)
where %(name)s::text is null or c.name = %(name)s::text
order by c.name;

-- name: has_wavelet
select exists (select from v3d.wavelet where name = %(name)s);

-- name: insert_surface_source
insert into v3d.surface_source (surface, revision, name, digest)
values (%(surface)s, %(revision)s, %(name)s, %(digest)s)
returning fid;

-- name: surface_sources
select fid, name, digest from v3d.surface_source where surface = %(surface)s order by fid;

-- name: delete_surface_sources
delete from v3d.surface_source where fid = any(%(sources)s);

-- name: forget_surface_digests
update v3d.surface_source set digest = null where fid = any(%(sources)s);

-- name: surface_guides
select fid, kind, anchor, st_asbinary(st_geometryn(geom, 1))
from v3d.surface_guide
where surface = %(surface)s and (kind = any(%(kinds)s::text[]) or %(kinds)s::text[] = '{}') and fid in (
    select g.fid
    from unnest(%(west)s::float8[], %(south)s::float8[], %(east)s::float8[], %(north)s::float8[]) b (w, s, e, n)
    join v3d.surface_guide g on g.geom && st_makeenvelope(b.w, b.s, b.e, b.n, %(srid)s)
)
order by fid;

-- name: surface_guides_of_source
select fid, kind, anchor, st_asbinary(st_geometryn(geom, 1)) from v3d.surface_guide where source = %(source)s order by fid;

-- name: set_surface_anchor
update v3d.surface_guide set anchor = %(anchor)s where fid = %(fid)s;

-- name: surface_bundles
select p.fid, p.source, p.col, p.row, array_send(p.sigmas), st_asbinary(p.geom)
from unnest(%(cols)s::integer[], %(rows)s::integer[]) k (col, "row")
cross join lateral (select * from v3d.surface_points where surface = %(surface)s and col = k.col and row = k.row offset 0) p
order by p.fid;

-- name: surface_landmarks
select p.col, p.row, p.landmarks
from unnest(%(cols)s::integer[], %(rows)s::integer[]) k (col, "row")
cross join lateral (select * from v3d.surface_points where surface = %(surface)s and col = k.col and row = k.row offset 0) p
order by p.fid;

-- name: surface_point_counts
select col, row, sum(count)
from v3d.surface_points
where surface = %(surface)s and col between %(west)s and %(east)s and row between %(south)s and %(north)s
group by col, row
order by row, col;

-- name: surface_windows_of_source
select distinct col, row from v3d.surface_points where source = %(source)s order by row, col;

-- name: delete_surface_bundles
delete from v3d.surface_points where fid = any(%(fids)s);

-- name: surface_window_states
select w.col, w.row, w.fid, w.digest, w.wavelet, w.has_gaps
from unnest(%(cols)s::integer[], %(rows)s::integer[]) k (col, "row")
cross join lateral (select * from v3d.surface_window where surface = %(surface)s and col = k.col and row = k.row offset 0) w;

-- name: count_surface_windows
select count(*) from v3d.surface_window where surface = %(surface)s;

-- name: delete_surface_windows
delete from v3d.surface_window where fid = any(%(fids)s);

-- name: surface_windows
select
    w.col, w.row, w.wavelet, w.covered, p.first_col, p.first_row, p.columns, p.base, array_send(p.coefficients),
    p.sigmas, st_asbinary(p.geom)
from unnest(%(cols)s::integer[], %(rows)s::integer[]) k (col, "row")
cross join lateral (select * from v3d.surface_window where surface = %(surface)s and col = k.col and row = k.row offset 0) w
cross join lateral (select * from v3d.surface_patch where surface_window = w.fid offset 0) p
order by w.fid, p.rank;

-- name: surface_window_qualities
select col, row, wavelet, points, blunders, redundancy, variance_factor, rmse, largest_residual, revision
from v3d.surface_window
where surface = %(surface)s and col between %(west)s and %(east)s and row between %(south)s and %(north)s
order by row, col;

-- name: surface_level
select col, row, case when %(length)s = 12 then top else substring(levels from %(start)s + 1 for %(length)s) end
from v3d.surface_window
where surface = %(surface)s and col between %(west)s and %(east)s and row between %(south)s and %(north)s;

-- name: surface_blocks
-- The windows, summed up by squares of 2^shift of them.
select col >> %(shift)s, row >> %(shift)s, min(col), min(row), max(col), max(row), min(lowest), max(highest), bit_xor(digest)
from v3d.surface_window
where surface = %(surface)s and col between %(west)s and %(east)s and row between %(south)s and %(north)s
group by 1, 2
order by 2, 1;

-- name: surface_blunders
select st_x(b.geom), st_y(b.geom), st_z(b.geom), b.residual
from v3d.surface_window w join v3d.surface_blunder b on b.surface_window = w.fid
where w.surface = %(surface)s and w.col between %(west)s and %(east)s and w.row between %(south)s and %(north)s
order by abs(b.residual) desc, b.fid;

-- name: units_on_common_ground
-- The units in some boxes that have no ground point of their own, and whether each is a group of lines.
select fid, version is null
from v3d.unit
where (centre is not null or version is null) and status <> 'removed' and fid in (
    select u.fid
    from unnest(%(west)s::float8[], %(south)s::float8[], %(east)s::float8[], %(north)s::float8[]) b (w, s, e, n)
    join v3d.unit u on u.geom && st_makeenvelope(b.w, b.s, b.e, b.n, %(srid)s)
)
order by fid;

-- name: analyze_surfaces
analyze (skip_locked) v3d.surface_window, v3d.surface_guide (surface, source, geom), v3d.surface_points (surface, col, row);
