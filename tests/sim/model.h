/* What the file system should hold: plain arrays that know nothing of keys, logs or segments.
 *
 * A model is cheap to copy, because copies share their nodes and pages until one of them changes.
 * So the simulator keeps one for every commit that a crash could end on.
 */
#ifndef TESTS_SIM_MODEL_H
#define TESTS_SIM_MODEL_H

#include "tests/sim/op.h"
#include "tests/simdev/memory.h"

enum {
    MODEL_ROOT = 1 /* node 0 is none */
};

struct model_block {
    uint64_t number;
    struct sim_page *page;
};

struct model_entry {
    uint32_t name;
    uint32_t node;
};

struct model_xattr {
    bool present;
    uint64_t length;
    uint64_t pattern;
};

struct model_node {
    uint32_t shares;
    uint32_t mode;
    uint32_t uid;
    uint32_t names; /* that it has */
    uint32_t opens;
    uint32_t parent; /* of a directory */
    uint64_t size;
    int64_t btime;
    int64_t atime;
    int64_t mtime; /* 0: set by an interactive transaction, at a time that the model is not told */
    struct model_xattr xattrs[OP_XATTRS];
    bool has_acl[OP_ACLS];
    uint32_t default_mode; /* what its default list stands for */
    bool no_dump;
    uint32_t block_count;
    uint32_t entry_count;
    struct model_block *blocks; /* in order */
    struct model_entry *entries;
};

struct model {
    uint32_t shares;
    uint32_t capacity;
    uint32_t count;
    struct model_node **nodes;
};

/* model.c: the state. Only a model that is not shared may be changed. */
struct model *model_create(void);
struct model *model_copy(const struct model *model);
struct model *model_share(struct model *model);
void model_release(struct model *model);

uint32_t model_add_node(struct model *model, uint32_t mode, int64_t now);
struct model_node *model_edit(struct model *model, uint32_t node);
/* Drops a node that has no name and is not open. */
void model_collect(struct model *model, uint32_t node);
void model_close(struct model *model, uint32_t node);
void model_close_all(struct model *model);

uint32_t model_lookup(const struct model_node *dir, uint32_t name);
/* Points a name at a node, or with 0 removes it. */
void model_set_entry(struct model_node *dir, uint32_t name, uint32_t node);

/* The index in `blocks` of the first at or after this number. */
uint32_t model_find_block(const struct model_node *file, uint64_t number);
void model_read(const struct model_node *file, uint64_t offset, uint8_t *data, uint64_t length);
void model_write(struct model_node *file, uint64_t offset, const uint8_t *data, uint64_t length);
void model_punch(struct model_node *file, uint64_t offset, uint64_t end);
void model_reserve(struct model_node *file, uint64_t offset, uint64_t end);

/* model_ops.c: runs a script. If it succeeds, *model is replaced by its result. */
struct outcome model_run(struct model **model, const struct script *script, bool interactive);
/* The same, where what it changes gets this modification time. */
struct outcome model_run_at(struct model **model, const struct script *script, int64_t mtime);

#endif
