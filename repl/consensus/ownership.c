#include "repl/consensus/ownership.h"

#include <errno.h>

/* A configuration was the last thing that libraft began to copy. A build from between the two has
 * leaks, then, but frees nothing twice. */
int ownership_probe(bool *copies)
{
    struct raft raft = {.id = 0};
    struct raft_update update;
    struct raft_event event = {.type = RAFT_CONFIGURATION, .configuration.index = 1};
    struct raft_configuration *given = &event.configuration.conf;
    if (raft_init(&raft, NULL, NULL, 1, "probe") != 0)
        return -ENOMEM;
    raft.configuration_uncommitted_index = event.configuration.index;
    raft_configuration_init(given);
    int rc = raft_configuration_add(given, 1, "probe", RAFT_VOTER);
    if (rc == 0)
        rc = raft_step(&raft, &event, &update);
    *copies = rc != 0 || raft.configuration_committed.servers != given->servers;
    if (*copies)
        raft_configuration_close(given);
    raft_close(&raft, NULL);
    return rc == 0 ? 0 : -ENOMEM;
}

static void release_configuration(struct raft_event *event)
{
    if (event->type == RAFT_START)
        raft_configuration_close(&event->start.metadata->configuration);
    else if (event->type == RAFT_CONFIGURATION)
        raft_configuration_close(&event->configuration.conf);
    else if (event->type == RAFT_SNAPSHOT)
        raft_configuration_close(&event->snapshot.metadata.configuration);
}

static void release_refused_entries(const struct raft_event *event)
{
    const struct raft_message *message =
        event->type == RAFT_RECEIVE ? event->receive.message : NULL;
    if (message && message->type == RAFT_APPEND_ENTRIES && message->append_entries.n_entries > 0)
        raft_free(message->append_entries.entries[0].batch);
}

static void release_start_entries(const struct raft_event *event)
{
    if (event->start.entries)
        raft_free(event->start.entries[0].batch);
    raft_free(event->start.entries);
}

void ownership_release(bool copies, struct raft_event *event, struct raft_update *update,
                       int result)
{
    if (event->type == RAFT_START && (copies || result == 0))
        release_start_entries(event);
    if (!copies)
        return;
    release_configuration(event);
    if (result != 0)
        release_refused_entries(event);
    if (update->flags & RAFT_UPDATE_ENTRIES)
        raft_free(update->entries.batch);
    if (update->flags & RAFT_UPDATE_SNAPSHOT)
        raft_configuration_close(&update->snapshot.metadata.configuration);
}
