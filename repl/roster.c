/* Between a roster's bytes and libraft's configuration. */
#include "repl/member.h"

#include <errno.h>

int roster_open(const struct roster *roster, struct raft_configuration *configuration)
{
    struct roster copy = *roster; /* libraft's buffer is not const */
    raft_configuration_init(configuration);
    if (roster->length == 0)
        return 0;
    const int rc =
        raft_configuration_decode(&(struct raft_buffer){copy.bytes, copy.length}, configuration);
    if (rc == 0)
        return 0;
    raft_configuration_init(configuration);
    return rc == RAFT_NOMEM ? -ENOMEM : -EBADMSG;
}

int roster_make(const struct raft_configuration *configuration, struct roster *roster)
{
    struct raft_buffer encoded;
    if (raft_configuration_encode(configuration, &encoded) != 0)
        return -ENOMEM;
    const bool fits = encoded.len <= ROSTER_BYTES_MAX && configuration->n <= REPL_MEMBERS_MAX;
    if (fits) {
        roster->length = (uint32_t)encoded.len;
        memcpy(roster->bytes, encoded.base, encoded.len);
    }
    raft_free(encoded.base);
    return fits ? 0 : -E2BIG;
}

const struct raft_server *roster_find(const struct raft_configuration *configuration, uint64_t id)
{
    for (uint32_t i = 0; i < configuration->n; i++) {
        if (configuration->servers[i].id == id)
            return &configuration->servers[i];
    }
    return NULL;
}

uint32_t roster_voters(const struct raft_configuration *configuration)
{
    uint32_t count = 0;
    for (uint32_t i = 0; i < configuration->n; i++)
        count += configuration->servers[i].role == RAFT_VOTER;
    return count;
}
