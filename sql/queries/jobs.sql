-- name: insert_job
insert into v3d.job (kind, command, summary, operator, priority, plan, notes)
values (%(kind)s, %(command)s, %(summary)s, %(operator)s, %(priority)s, %(plan)s, %(notes)s)
returning fid;

-- name: insert_pieces
with made as (
    insert into v3d.job_piece (job, stage, task, items)
    select %(job)s, * from jsonb_to_recordset(%(pieces)s) as p (stage integer, task text, items jsonb)
    returning fid
)
update v3d.job set pieces = pieces + (select count(*) from made) where fid = %(job)s
returning array(select fid from made);

-- name: ready_pieces
-- Those of the first stage that is not done: of one job or of all, and all of them or only some.
select p.fid, j.kind, j.priority
from v3d.job j
cross join lateral (select min(stage) as stage from v3d.job_piece where job = j.fid and not done) first
join v3d.job_piece p on p.job = j.fid and not p.done and p.stage = first.stage
where j.ended_at is null and p.error is null
    and (%(job)s::bigint is null or j.fid = %(job)s) and (%(only)s::bigint[] is null or p.fid = any(%(only)s))
order by p.fid;

-- name: take_piece
update v3d.job_piece p set worker = %(worker)s
from v3d.job j
where p.fid = %(piece)s and j.fid = p.job and not p.done and p.error is null
returning p.fid, p.job, p.stage, p.task, p.items, j.command, j.summary, j.operator, j.plan;

-- name: lock_job
-- The pieces of a job end one at a time, so that exactly one of them is the last of its stage.
select kind, command, plan, ended_at is not null from v3d.job where fid = %(job)s for no key update;

-- name: claim_piece
update v3d.job_piece set done = true, error = null where fid = %(piece)s and not done returning fid;

-- name: close_piece
with kept as (update v3d.job_piece set result = %(result)s where fid = %(piece)s)
update v3d.job j
set done = done + 1,
    notes = (notes || array(select unnest(%(notes)s::text[]) except select unnest(notes) order by 1))[:%(most_notes)s],
    counts = counts || (
        select coalesce(jsonb_object_agg(key, value::bigint + coalesce((j.counts ->> key)::bigint, 0)), '{}')
        from jsonb_each_text(%(counts)s)
    )
where fid = %(job)s;

-- name: open_stage
select min(stage) from v3d.job_piece where job = %(job)s and not done;

-- name: end_job
with gone as (delete from v3d.job_piece where job = %(job)s)
update v3d.job set ended_at = clock_timestamp(), cancelled = %(cancelled)s, plan = '{}' where fid = %(job)s;

-- name: fail_piece
update v3d.job_piece set error = %(error)s where fid = %(piece)s and not done;

-- name: revive_pieces
update v3d.job_piece set error = null where job = %(job)s and error is not null returning fid;

-- name: done_pieces
select fid from v3d.job_piece where job = %(job)s and done and task = %(task)s order by fid;

-- name: piece_result
select result from v3d.job_piece where fid = %(piece)s;

-- name: read_job
select * from city.job where fid = %(job)s;

-- name: read_jobs
-- All that have not ended, and the newest of the others.
select * from city.job
where fid = any(array(
    select fid from v3d.job where ended_at is null
    union all
    (select fid from v3d.job where ended_at is not null order by fid desc limit %(ended)s)
))
order by fid;

-- name: work_remains
select exists (
    select from city.job c join v3d.job j using (fid)
    where j.ended_at is null and j.kind = any(%(kinds)s) and c.status <> 'failed'
);

-- name: forget_jobs
delete from v3d.job where ended_at < now() - make_interval(days => %(days)s);

-- name: worker_names
-- Each holds an advisory lock for as long as it is connected. The first key is "work" in ASCII.
select application_name from pg_locks join pg_stat_activity using (pid)
where locktype = 'advisory' and classid = 2003792491 and objsubid = 2
    and database = (select oid from pg_database where datname = current_database())
order by 1;

-- name: mark_queued
-- What building left belongs to the earlier input. The geometry stays until the new one takes its place.
update v3d.unit u
set status = 'queued', reason = %(reason)s, rmse = null, residuals = null, alternatives = null,
    geom = coalesce(st_setsrid(q.geom::geometry, %(srid)s), u.geom)
from unnest(%(units)s::bigint[], %(outlines)s::text[]) q (fid, geom)
where u.fid = q.fid
returning u.id, u.building;

-- name: built_groups
-- Those of the groups that have buildings, each with the outline that it had when they were built.
select u.fid, st_asbinary(u.geom) from v3d.unit u
where u.fid = any(%(units)s) and exists (select from v3d.entity e where e.unit = u.fid);

-- name: units_by_building
select array_agg(u.fid order by u.fid)
from v3d.unit u join v3d.unit_version v on v.fid = u.version
where u.fid = any(%(units)s)
group by coalesce(v.building, u.id)
order by min(u.fid);

-- name: groups_among
-- The name of a group that was removed may have passed to a unit of points.
select fid from v3d.unit where fid = any(%(units)s) and version is null;

-- name: queued_units
select fid from v3d.unit where status = 'queued';

-- name: later_surface_input
select f.name
from v3d.surface s join v3d.surface_source f on f.surface = s.fid
where s.name = %(name)s and f.revision > (
    select min(g.revision) from v3d.surface d join v3d.surface_source g on g.surface = d.fid where d.name = %(draft)s
)
order by f.fid
limit 1;
