-- name: read_csg_trees
select
    t.fid, array[st_x(t.origin), st_y(t.origin), st_z(t.origin)], t.rotation, t.source, t.extracted, t.rmse, t.doubt,
    (
        select json_agg(json_build_array(parent, name, type, shape, parameters, x, y, z, rotation) order by number)
        from v3d.csg_node where tree = t.fid
    )
from v3d.csg_tree t
where t.fid = any(%(fids)s);

-- name: save_csg_faces
update v3d.csg_tree t
set face_nodes = s.face_nodes
from (
    select b.tree, array(
        select n.number
        from unnest(b.names) with ordinality f (name, position)
        join (select name, number from v3d.csg_node where tree = b.tree) n on n.name = f.name
        order by f.position
    ) as face_nodes
    from jsonb_to_recordset(%(trees)s) as b (tree bigint, names text[])
) s
where t.fid = s.tree and t.face_nodes <> s.face_nodes;

-- name: csg_standing
-- The buildings that touch these boxes, the source of each that an extraction may replace, and whether it is in doubt.
select e.id, st_asbinary(e.footprint), case when t.extracted then t.source end, t.doubt is not null
from v3d.entity e
left join v3d.unit u on u.fid = e.unit
left join v3d.unit_version v on v.fid = u.version
left join v3d.csg_tree t on t.fid = v.tree
where e.type = 'Building' and e.footprint is not null and e.fid in (
    select near.fid
    from unnest(%(west)s::float8[], %(south)s::float8[], %(east)s::float8[], %(north)s::float8[]) b (w, s, e, n)
    join v3d.entity near on near.parent is null and near.footprint && st_makeenvelope(b.w, b.s, b.e, b.n, %(srid)s)
)
order by e.fid;

-- name: csg_owners
-- For each id that is in use: measured, imported, drawn (a tree from a file, or changed), extracted or failed.
select wanted.id, case
    when t.extracted then 'extracted'
    when t.fid is not null then 'drawn'
    when u.fid is not null and v.engine = 'csg' and v.measurements = '{}' then 'failed'
    when u.fid is not null or exists (select from v3d.entity p where p.feature = e.fid and p.unit is not null) then 'measured'
    else 'imported'
end
from unnest(%(ids)s::text[]) wanted (id)
left join v3d.entity e on e.parent is null and e.id = wanted.id
left join v3d.unit u on u.id = wanted.id and u.status <> 'removed'
left join v3d.unit_version v on v.fid = u.version
left join v3d.csg_tree t on t.fid = v.tree
where e.fid is not null or u.fid is not null;
