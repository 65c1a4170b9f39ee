/* The status reports. Keys are never renamed or withdrawn; lapsefs(1) describes them. */
#include "mount/ioctl/status.h"

#include "dev/real/file.h"
#include "mount/process/options.h"
#include "mount/queue/queues.h"
#include "mount/upcall/server_state.h"

#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

enum {
    NUMBER_BYTES = 24,
    UUID_TEXT_BYTES = 37
};

static int add(struct buffer *out, char type, const char *key, const char *value)
{
    int rc = buffer_append(out, &type, 1);
    if (rc == 0)
        rc = buffer_append(out, key, strlen(key) + 1);
    return rc < 0 ? rc : buffer_append(out, value, strlen(value) + 1);
}

int status_add_text(struct buffer *out, const char *key, const char *value)
{
    return add(out, 's', key, value);
}

int status_add_figures(struct buffer *out, const struct figure *figures, size_t count)
{
    int rc = 0;
    for (size_t i = 0; rc == 0 && i < count; i++) {
        char text[NUMBER_BYTES];
        (void)snprintf(text, sizeof(text), "%" PRIu64, figures[i].value);
        rc = add(out, figures[i].type, figures[i].key, text);
    }
    return rc;
}

static void format_uuid(const uint8_t uuid[16], char text[UUID_TEXT_BYTES])
{
    for (uint32_t i = 0; i < 16; i++) {
        const bool dash = i == 4 || i == 6 || i == 8 || i == 10;
        text += snprintf(text, 4, "%s%02x", dash ? "-" : "", uuid[i]);
    }
}

static const char *state_of(const struct volume *volume)
{
    if (volume->failure)
        return "failed";
    return volume->read_only ? "read-only" : "ok";
}

static int add_strings(const struct server *server, struct buffer *out)
{
    const struct engine *engine = &server->fs.engine;
    char uuid[UUID_TEXT_BYTES];
    format_uuid(engine_super(engine)->uuid, uuid);
    const char *unreserved = dev_file_unreserved(engine_dev(engine));
    const char *const strings[][2] = {
        {"state", state_of(&engine->volume)},
        {"failure", engine_failure_reason(engine)},
        {"device", server->options.device_name},
        {"label", engine_super(engine)->label},
        {"uuid", uuid},
        {"io", engine_dev(engine)->mode},
        {"unreserved", unreserved ? unreserved : ""},
        {"recovery", options_recovery_name(engine->settings.recovery)},
    };
    int rc = server->cluster ? server->cluster->report(server->cluster, out)
                             : status_add_text(out, "role", "standalone");
    for (size_t i = 0; rc == 0 && i < ARRAY_COUNT(strings); i++)
        rc = status_add_text(out, strings[i][0], strings[i][1]);
    return rc;
}

static int add_cache_and_damage(const struct server *server, struct buffer *out)
{
    const struct engine *engine = &server->fs.engine;
    const struct figure figures[] = {
        {'g', "kernel_nodes", server->cache.nodes.plain.count + server->cache.nodes.special.count},
        {'c', "events_dropped", server->cache.events_dropped},
        {'c', "blocks_repaired", engine->volume.blocks_repaired},
        {'c', "damage_found", engine->volume.damage_found},
    };
    return status_add_figures(out, figures, ARRAY_COUNT(figures));
}

int status_report(const struct server *server, struct buffer *out)
{
    const struct engine *engine = &server->fs.engine;
    const struct wal *wal = &engine->wal;
    const struct store *store = &engine->store;
    const struct ckpt *ckpt = &engine->ckpt;
    const uint64_t absent = excess_u64(ckpt->segments, store->resident_count);
    const struct figure figures[] = {
        {'g', "pid", (uint64_t)getpid()},
        {'g', "format", engine_format(engine)},
        {'c', "commit", engine_number_of(engine, wal->totals.seq)},
        {'c', "durable_commit", engine_durable_number(engine)},
        {'g', "files", wal->totals.objects},
        {'g', "device_bytes", engine_super(engine)->blocks * BLOCK_BYTES},
        {'g', "capacity_bytes", ckpt_capacity_blocks(ckpt) * BLOCK_BYTES},
        {'g', "free_bytes", ckpt_available_blocks(ckpt) * BLOCK_BYTES},
        {'g', "memory_bytes", excess_u64(ckpt_memory(ckpt), heap_set_aside(&server->heap))},
        {'g', "memory_limit_bytes", ckpt->memory_limit},
        {'g', "pinned_bytes", engine->history.memory},
        {'g', "segments_total", ckpt->segments},
        {'g', "segments_resident", store->resident_count},
        /* The last segments' data is still on its way when they have become resident. */
        {'g', "segments_pending", max_u64(absent, ckpt->background.restores > 0)},
        {'g', "segments_dirty", store->dirty_count},
        {'c', "segments_restored", ckpt->restored},
        {'c', "segments_evicted", ckpt->evicted},
        {'c', "segments_checkpointed", ckpt->checkpointed},
        {'c', "checkpoint_rounds", ckpt->checkpoints},
        {'g', "background_restore_active", ckpt_is_restoring(ckpt)},
        {'g', "log_bytes", wal->blocks * BLOCK_BYTES},
        {'g', "log_used_bytes", (wal->head - wal->start) * BLOCK_BYTES},
        {'c', "log_written_bytes", wal->blocks_written * BLOCK_BYTES},
        {'c', "groups", wal->groups_written},
        {'g', "group_commits_mean", wal->commits_written / max_u64(wal->groups_written, 1)},
        {'g', "group_commits_max", wal->group_commits_max},
        {'c', "commits", wal->commits_written},
        {'c', "conflicts", engine->conflicts},
        {'g', "commit_latency_p50_us", histogram_percentile(&server->commit_ns, 50) / NS_PER_US},
        {'g', "commit_latency_p99_us", histogram_percentile(&server->commit_ns, 99) / NS_PER_US},
        {'g', "transactions_open", server->views.open.count},
        {'g', "queues_open", queues_count(server->queues)},
        {'g', "lock_timeout_ms", engine->settings.lock_timeout_ms},
    };
    int rc = add_strings(server, out);
    if (rc == 0)
        rc = status_add_figures(out, figures, ARRAY_COUNT(figures));
    return rc < 0 ? rc : add_cache_and_damage(server, out);
}

int status_transactions(const struct server *server, uint32_t uid, struct buffer *out)
{
    const struct idmap *open = &server->views.open;
    int rc = 0;
    for (const struct idmap_slot *slot = NULL; rc == 0 && (slot = idmap_next(open, slot));) {
        const struct view *view = slot->pointer;
        const struct lapsefs_ioc_transaction entry = {
            .id = view->tree.id,
            .age_ms = (engine_now_ns(&server->fs.engine) - view->began_ns) / NS_PER_MS,
            .bytes = txn_memory(view->txn),
            .uid = view->uid,
            .pid = (uint32_t)view->tree.owner,
            .flags = view->flags,
        };
        if (uid == 0 || uid == view->uid)
            rc = buffer_append(out, &entry, sizeof(entry));
    }
    return rc;
}
