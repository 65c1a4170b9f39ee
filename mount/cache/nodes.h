/* The nodes that the kernel knows, and what it may have cached for each.
 *
 * A node of the real tree has its inode's number as its id, and costs one slot of a hash table.
 * Any other has an id with the top bit set, which is never used twice: the inodes of each view, so
 * that the kernel caches them apart, and the names under ".lapsefs".
 */
#ifndef MOUNT_CACHE_NODES_H
#define MOUNT_CACHE_NODES_H

#include "base/idmap.h"
#include "base/keymap.h"
#include "mount/cache/sizes.h"
#include "mount/cache/tree.h"

struct fs;

enum node_kind {
    NODE_INODE,
    NODE_HIDDEN,   /* DIR/.lapsefs */
    NODE_USER,     /* DIR/.lapsefs/UID, which only that user can enter */
    NODE_WRITER,   /* DIR/.lapsefs/UID/writer */
    NODE_STAND_IN, /* see upcall/stand_in.h; its `ino` is its event's serial number */
    NODE_STAND_IN_DIR,
};

enum node_flag {
    NODE_HAS_ATTRS = 1 << 0,
    NODE_HAS_PAGES = 1 << 1,
    NODE_IS_ORPHAN = 1 << 2,    /* the reaper waits for it to be forgotten */
    NODE_LOST_CHANGES = 1 << 3, /* they were rolled back, which fsync reports */
    NODE_WAS_READ = 1 << 4,     /* into pages, at any time; those may be mapped and dirty */
    NODE_HAS_TAIL = 1 << 5,     /* a readable last page, which is padded with zeros */
    NODE_IS_UNNAMED = 1 << 6,   /* made by O_TMPFILE, so it can get a name though it has none */
    NODE_IS_DIRECTORY = 1 << 7,
    NODE_IS_UNSOUGHT = 1 << 8,    /* the next lookup clears this */
    NODE_WAS_APPENDED = 1 << 9,   /* to, by a system call */
    NODE_WAS_STORED_TO = 1 << 10, /* through a mapping */
};

/* What a node stands for. */
struct target {
    struct view_tree *tree; /* NULL: the real tree */
    uint64_t ino;           /* for the hidden kinds, DIR's */
    enum node_kind kind;
    uint32_t uid;
    bool twin; /* a second node for the inode, which lasts for one rename */
};

struct nodes {
    struct fs *fs;
    struct idmap plain;   /* ino: lookups << 16 | flags */
    struct idmap special; /* id: struct node */
    struct keymap hidden; /* the real tree's special nodes; a view has its own */
    struct idmap sizes;   /* id: struct sizes */
    uint64_t next_id;
    uint64_t directories_met; /* ever, of the real tree */
};

int nodes_init(struct nodes *nodes, struct fs *fs);
/* Forgets every node, as the kernel has at an unmount. */
void nodes_clear(struct nodes *nodes);
uint64_t nodes_memory(const struct nodes *nodes);

/* False if the kernel should not know this id. */
bool nodes_resolve(const struct nodes *nodes, uint64_t id, struct target *target);
bool nodes_knows(const struct nodes *nodes, uint64_t id);
/* The target's id, or 0 if the kernel does not know it. */
uint64_t nodes_find(const struct nodes *nodes, const struct target *target);

/* Counts a lookup that is about to be answered. Returns the id, or 0 if memory ran out. */
uint64_t nodes_remember(struct nodes *nodes, const struct target *target);
void nodes_forget(struct nodes *nodes, uint64_t id, uint64_t lookups);

uint32_t nodes_flags(const struct nodes *nodes, uint64_t id);
void nodes_mark(struct nodes *nodes, uint64_t id, uint32_t set, uint32_t clear);

/* Notes that a node of the real tree is a directory. */
void nodes_note_directory(struct nodes *nodes, uint64_t id);
bool nodes_knows_directory(const struct nodes *nodes, uint64_t id);
int nodes_list_directories(const struct nodes *nodes, struct numbers *ids);

/* NULL if the node has no such record. */
struct sizes *nodes_sizes(const struct nodes *nodes, uint64_t id);
/* Of a node that the kernel knows. NULL if memory ran out. */
struct sizes *nodes_ensure_sizes(struct nodes *nodes, uint64_t id);

/* The id of a view's next node with any of these flags, or 0. *cursor starts as NULL. */
uint64_t nodes_next_with(const struct view_tree *tree, uint32_t flags, struct keymap_node **cursor);

#endif
