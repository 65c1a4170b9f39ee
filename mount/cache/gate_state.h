/* The state of gate.h, which alone writes it. */
#ifndef MOUNT_CACHE_GATE_STATE_H
#define MOUNT_CACHE_GATE_STATE_H

#include <stdbool.h>
#include <stdint.h>

enum {
    GATE_FILES_MAX = 32 /* each takes a thread */
};

struct gated_file {
    uint64_t node;
    uint64_t from;
    uint64_t to;
    uint8_t last_byte;
    uint64_t ticket;       /* of the job that writes */
    uint64_t raise_ticket; /* of the job that raises the size beyond that write */
    uint64_t write_bytes;
    uint64_t answered_bytes;
    bool is_held;
};

struct gate {
    enum {
        GATE_FREE,
        GATE_CLOSING, /* the writes are arriving */
        GATE_PASSING, /* the attempt under way makes just those appends */
        GATE_PASSED,
        GATE_ABANDONED,
    } state;
    uint64_t owner; /* the id of the commit's request */
    uint64_t repair_ticket;
    bool is_awaited; /* by the owner's latest attempt */
    bool has_queue;
    uint32_t count;
    struct gated_file files[GATE_FILES_MAX];
};

#endif
