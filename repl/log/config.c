#include "repl/log/config.h"

#include <errno.h>
#include <raft.h>

int config_open(const struct config *config, struct raft_configuration *configuration)
{
    struct config copy = *config; /* libraft's buffer is not const */
    raft_configuration_init(configuration);
    if (config->length == 0)
        return 0;
    const int rc =
        raft_configuration_decode(&(struct raft_buffer){copy.bytes, copy.length}, configuration);
    if (rc == 0)
        return 0;
    raft_configuration_init(configuration);
    return rc == RAFT_NOMEM ? -ENOMEM : -EBADMSG;
}

int config_make(const struct raft_configuration *configuration, struct config *config)
{
    struct raft_buffer encoded;
    if (raft_configuration_encode(configuration, &encoded) != 0)
        return -ENOMEM;
    const bool fits = encoded.len <= CONFIG_BYTES_MAX && configuration->n <= REPL_MEMBERS_MAX;
    if (fits) {
        config->length = (uint32_t)encoded.len;
        memcpy(config->bytes, encoded.base, encoded.len);
    }
    raft_free(encoded.base);
    return fits ? 0 : -E2BIG;
}

const struct raft_server *config_find(const struct raft_configuration *configuration, uint64_t id)
{
    for (uint32_t i = 0; i < configuration->n; i++) {
        if (configuration->servers[i].id == id)
            return &configuration->servers[i];
    }
    return NULL;
}

uint32_t config_voters(const struct raft_configuration *configuration)
{
    uint32_t count = 0;
    for (uint32_t i = 0; i < configuration->n; i++)
        count += configuration->servers[i].role == RAFT_VOTER;
    return count;
}
