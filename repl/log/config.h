/* Between a configuration's bytes and libraft's structure. */
#ifndef REPL_LOG_CONFIG_H
#define REPL_LOG_CONFIG_H

#include "repl/log/meta.h"

enum {
    REPL_MEMBERS_MAX = 9
};

struct raft_configuration;
struct raft_server;

/* The result is the caller's to close, even after an error. */
int config_open(const struct config *config, struct raft_configuration *configuration);
int config_make(const struct raft_configuration *configuration, struct config *config);
const struct raft_server *config_find(const struct raft_configuration *configuration, uint64_t id);
uint32_t config_voters(const struct raft_configuration *configuration);

#endif
