create or replace view city.measurement as
select
    m.fid,
    u.id as unit,
    m.code,
    m.name,
    m.survey,
    (
        select sqrt(u.residuals[3 * i - 2] ^ 2 + u.residuals[3 * i - 1] ^ 2 + u.residuals[3 * i] ^ 2)
        from v3d.unit_version v, array_position(v.measurements, m.fid) i
        where v.fid = u.version
    ) as residual,
    m.geom
from v3d.measurement m
left join v3d.unit u on u.fid = m.unit
where m.withdrawn_in is null and not exists (select from v3d.inbox i where i.replaces = m.fid)
union all
select fid, unit, code, '', null, null, geom from v3d.inbox where geom is not null;
comment on view city.measurement is 'The measurements in use. Points can be inserted, updated and deleted.';
comment on column city.measurement.fid is 'Integer key. An updated point gets a new one, as the old point is kept.';
comment on column city.measurement.unit is 'The id in city.unit; null for a ground point that serves all units.';
comment on column city.measurement.code is 'BP, BP2, ..., IP, GP, LINE, or empty for a corner in no order.';
comment on column city.measurement.name is 'The surveyor''s number for a point, or the layer of a line.';
comment on column city.measurement.survey is 'The fid in city.survey; null until a point made in SQL has been built.';
comment on column city.measurement.residual is 'How far the adjustment moved the point, in metres.';
comment on column city.measurement.geom is 'The point, or the start of a line.';

create or replace function v3d.why_no_points(unit_id text) returns text
language sql stable strict as $$
    select case
        when u.fid is null then
            case when length(unit_id) > 200 or unit_id ~ '[\x01-\x1f]' then
                format('the unit''s id %L has control characters or more than 200 letters', left(unit_id, 40))
            end
        when u.version is null and u.status <> 'removed' then
            format('the unit %L is a group of roof lines, and takes no points', unit_id)
        when v.engine = 'csg' then
            format('the unit %L is a CSG building, and takes no single points; remove it, or add a file', unit_id)
    end
    from (select) one
    left join v3d.unit u on u.id = unit_id
    left join v3d.unit_version v on v.fid = u.version
$$;
comment on function v3d.why_no_points is 'Why the unit of this id takes no points in SQL; null if it does.';

create or replace function v3d.post_measurement() returns trigger
language plpgsql as $$
declare
    replaced bigint;
begin
    if tg_op <> 'INSERT' and old.code = 'LINE' then
        raise exception 'measurement % is a roof line, which "citydb edit" changes', old.fid
            using errcode = 'feature_not_supported';
    end if;
    if tg_op <> 'DELETE' then
        new.unit := nullif(btrim(new.unit), '');
        new.code := upper(btrim(coalesce(new.code, '')));
        if new.code !~ '^(BP([2-9]|[1-9][0-9]+)?|IP|GP|)$' then
            raise exception 'the code % is none of BP, BP2, ..., IP and GP', quote_literal(new.code)
                using errcode = 'check_violation', hint = 'Leave it empty for corners in no order.';
        elsif new.unit is null and new.code <> 'GP' then
            raise exception 'a roof point needs a unit' using errcode = 'check_violation';
        elsif v3d.why_no_points(new.unit) is not null then
            raise exception '%', v3d.why_no_points(new.unit) using errcode = 'check_violation';
        elsif new.geom is null or st_isempty(new.geom)
            or not greatest(abs(st_x(new.geom)), abs(st_y(new.geom)), abs(st_z(new.geom))) < 1e9
        then
            raise exception 'a measurement needs a point with x, y and z' using errcode = 'check_violation';
        end if;
    end if;
    if tg_op <> 'INSERT' then
        -- A point that is still in the inbox is changed there, and keeps its place in the order.
        if tg_op = 'UPDATE' then
            update v3d.inbox set unit = new.unit, code = new.code, geom = new.geom where fid = old.fid;
            if found then
                return new;
            end if;
        end if;
        delete from v3d.inbox where fid = old.fid returning replaces into replaced;
        if not found then
            replaced := old.fid;
        end if;
    end if;
    perform pg_notify('citydb_inbox', '');
    if tg_op = 'DELETE' then
        insert into v3d.inbox (replaces, code) select replaced, old.code where replaced is not null;
        return old;
    end if;
    insert into v3d.inbox (replaces, unit, code, geom)
    values (replaced, new.unit, new.code, new.geom) returning fid into new.fid;
    return new;
end $$;

create or replace trigger post instead of insert or update or delete on city.measurement
for each row execute function v3d.post_measurement();

create or replace view city.unit as
select fid, id, building as building_id, engine, status, reason, rmse, geom
from v3d.unit
where status <> 'removed';
comment on view city.unit is 'What became of each measured roof, connected group of roof lines, or CSG building.';
comment on column city.unit.fid is 'Stable integer key.';
comment on column city.unit.id is 'The unit''s name in the measurement files.';
comment on column city.unit.building_id is 'The id of the feature that holds its geometry, if it has any.';
comment on column city.unit.engine is 'The engine that structured it.';
comment on column city.unit.status is 'ok, review (doubtful, or waiting for ground), failed, or queued for a worker.';
comment on column city.unit.reason is 'Why it is not ok.';
comment on column city.unit.rmse is 'Root mean square distance from measured to adjusted points, in metres.';
comment on column city.unit.geom is 'Its measured outline.';

create or replace trigger no_change instead of insert or update or delete on city.unit
for each row execute function v3d.refuse('a unit follows from its measurements: change city.measurement instead');

create or replace view city.survey as
select s.fid, s.source, r.operator, r.made_at, s.sigma_plan, s.sigma_height, s.reverted_in is not null as reverted
from v3d.survey s
join v3d.revision r on r.fid = s.revision;
comment on view city.survey is 'Each delivery of measurements, with who stored it, when, and its accuracy in metres.';
