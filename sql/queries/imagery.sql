-- name: write_camera
insert into v3d.camera (name, width, height, focal_x, focal_y, centre_x, centre_y, k1, k2, k3, p1, p2, reach)
values (
    %(name)s, %(width)s, %(height)s, %(focal_x)s, %(focal_y)s, %(centre_x)s, %(centre_y)s,
    %(k1)s, %(k2)s, %(k3)s, %(p1)s, %(p2)s, %(reach)s
)
on conflict (name, width, height, focal_x, focal_y, centre_x, centre_y, k1, k2, k3, p1, p2)
do update set reach = excluded.reach
returning fid;

-- name: write_photo
insert into v3d.photo (
    name, camera, revision, x, y, z, rotation, taken_at, ground, resolution, footprint, path, bands, bits, thumbnail, data
)
values (
    %(name)s, %(camera)s, %(revision)s, %(x)s, %(y)s, %(z)s, %(rotation)s, %(taken_at)s, %(ground)s, %(resolution)s,
    st_geomfromwkb(%(footprint)s, %(srid)s::integer), %(path)s, %(bands)s, %(bits)s, %(thumbnail)b, %(data)b
)
on conflict (name) do update set
    (camera, revision, x, y, z, rotation, taken_at, ground, resolution, footprint, path, bands, bits, thumbnail, data) = (
        excluded.camera, excluded.revision, excluded.x, excluded.y, excluded.z, excluded.rotation, excluded.taken_at,
        excluded.ground, excluded.resolution, excluded.footprint, excluded.path, excluded.bands, excluded.bits,
        excluded.thumbnail, excluded.data
    );

-- name: read_cameras
select fid, name, width, height, focal_x, focal_y, centre_x, centre_y, k1, k2, k3, p1, p2 from v3d.camera;

-- name: read_photos
select fid, name, camera, x, y, z, rotation, taken_at, ground, resolution, path, bands, bits, data is not null, md5(thumbnail)
from v3d.photo
order by name collate "C";

-- name: read_thumbnails
select fid, thumbnail from v3d.photo where fid = any(%(fids)s);

-- name: read_photo_data
select data from v3d.photo where fid = %(fid)s;

-- name: list_photos
select fid, name, camera, x, y, z, omega, phi, kappa, tilt, resolution, taken_at, path, embedded
from city.image
where %(building)s::text is null
    or fid in (select image_fid from city.building_image where building_id = %(building)s)
order by name collate "C";

-- name: delete_photos
delete from v3d.photo where fid = any(%(fids)s);

-- name: drop_unused_cameras
delete from v3d.camera c where not exists (select from v3d.photo where camera = c.fid);

-- name: feature_boxes
-- In order along the Z curve, so that neighbours in the list are neighbours in the city.
select fid, x0, y0, z0, x1, y1, z1 from v3d.tile_member order by key, fid;

-- name: known_ground
-- The feet of buildings and the ground points, thinned to one in each square of some metres.
select avg(x), avg(y), avg(z)
from v3d.known_ground
group by floor(x / %(cell)s), floor(y / %(cell)s)
order by 1, 2;

-- name: untextured_features
-- Those of the features that have a shown object which was not textured with this stamp.
select array(
    select wanted.fid
    from unnest(%(fids)b::bigint[]) wanted (fid)
    where exists (
        select from v3d.object o left join v3d.texture t on t.object = o.fid
        where o.feature = wanted.fid and o.shown and t.stamp is distinct from %(stamp)s
    )
);

-- name: shown_objects
-- Last, for an imported object, the images that its faces were textured from; null for one that was built here.
select o.fid, o.feature, f.type, case when e.unit is null then coalesce(t.photos, '{}') end
from v3d.object o
join v3d.entity f on f.fid = o.feature
join v3d.entity e on e.fid = o.entity
left join v3d.texture t on t.object = o.fid
where o.feature = any(%(fids)s) and o.shown
order by o.fid;

-- name: lock_objects
select array(select fid from v3d.object where fid = any(%(fids)s) for update);

-- name: images_of_objects
select array(select distinct unnest(images) from v3d.object where fid = any(%(fids)s));

-- name: images_of_features
select array(select distinct unnest(images) from v3d.object where feature = any(%(fids)s));

-- name: write_finishes
update v3d.object set details = %(details)b, images = %(images)s
where fid = %(object)s and details is distinct from %(details)b;

-- name: write_texture
insert into v3d.texture (object, stamp, photos, seen, resolutions)
values (%(object)s, %(stamp)s, %(photos)s::bigint[], %(seen)s::real[], %(resolutions)s::real[])
on conflict (object) do update set
    stamp = excluded.stamp,
    photos = coalesce(nullif(excluded.photos, '{}'), texture.photos),
    seen = coalesce(nullif(excluded.seen, '{}'), texture.seen),
    resolutions = coalesce(nullif(excluded.resolutions, '{}'), texture.resolutions);

-- name: delete_textures
delete from v3d.texture where object = any(%(fids)s);

-- name: textured_features
-- When a part of a building is rebuilt, the others are written anew with their textures but without the record of them.
select array(
    select o.feature from v3d.texture t join v3d.object o on o.fid = t.object
    union
    select o.feature from v3d.object o join v3d.entity e on e.fid = o.entity where o.images is not null and e.unit is not null
);

-- name: drop_images_if_unused
delete from v3d.image i
where digest = any(%(digests)s) and not exists (select from v3d.object o where o.images @> array[i.digest]);

-- name: read_drape
select east, north, jpeg, mask from v3d.drape
where level = %(level)s and east between %(west)s and %(east)s and north between %(south)s and %(north)s
    and (origin <> '' or not %(originals)s);

-- name: write_drape
-- A square keeps its origin when it is only summed up from below or covered by a file, so that it is not made again.
insert into v3d.drape (level, east, north, revision, origin, jpeg, mask)
values (%(level)s, %(east)s, %(north)s, %(revision)s, %(origin)s, %(jpeg)b, %(mask)b)
on conflict (level, east, north) do update
set revision = excluded.revision, jpeg = excluded.jpeg, mask = excluded.mask,
    origin = case when excluded.origin in ('', %(file)s) and drape.origin <> '' then drape.origin else excluded.origin end;

-- name: drape_origins
select east, north, origin from v3d.drape where level = %(level)s and origin <> '' order by revision;

-- name: drape_stamp
-- Over a box in metres: of the squares of a level, which sum up all below them, and of what was laid above it.
select max(d.revision)
from generate_series(%(level)s::integer, (select max(level) from v3d.drape)) at,
    lateral (select %(side)s * 2.0 ^ at) square (side),
    lateral (
        select revision from v3d.drape
        where level = at and (at = %(level)s::integer or origin <> '')
            and east between floor(%(west)s / side)::bigint and floor(%(east)s / side)::bigint
            and north between floor(%(south)s / side)::bigint and floor(%(north)s / side)::bigint
    ) d;

-- name: drape_levels
select min(level), max(level) from v3d.drape;

-- name: finer_drape
-- The squares of all levels below one square.
select d.*
from generate_series((select min(level) from v3d.drape), %(level)s::integer - 1) finer (at),
    lateral (select 1::bigint << (%(level)s::integer - at)) squares (across),
    lateral (
        select level, east, north, mask from v3d.drape
        where level = at
            and east >= %(east)s::bigint * across and east < (%(east)s::bigint + 1) * across
            and north >= %(north)s::bigint * across and north < (%(north)s::bigint + 1) * across
    ) d;

-- name: mask_drape_square
update v3d.drape set mask = %(mask)b, revision = %(revision)s
where (level, east, north) = (%(level)s, %(east)s, %(north)s);

-- name: outdate_drape_squares
-- The four squares under one parent are made together.
update v3d.drape set origin = %(origin)s
where level = %(level)s and origin <> ''
    and east in (%(east)s::bigint, %(east)s::bigint # 1) and north in (%(north)s::bigint, %(north)s::bigint # 1);

-- name: delete_drape_square
delete from v3d.drape where (level, east, north) = (%(level)s, %(east)s, %(north)s);

-- name: delete_drape
delete from v3d.drape;
