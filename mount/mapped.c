#include "mount/mapped.h"

#include "fs/file.h"

#include <stdlib.h>

enum {
    ORIGINALS_MAX = 4096
};

struct original {
    struct keymap_node node; /* {ino, block} */
    TAILQ_ENTRY(original) link;
    uint64_t ticket;
    uint8_t bytes[BLOCK_BYTES];
};

static struct original *find(const struct mapped *mapped, uint64_t ino, uint64_t block)
{
    return CONTAINER_OF(keymap_find(&mapped->originals, (struct key){ino, block}), struct original,
                        node);
}

void mapped_init(struct mapped *mapped)
{
    *mapped = (struct mapped){.count = 0};
    TAILQ_INIT(&mapped->by_ticket);
}

void mapped_keep(struct mapped *mapped, uint64_t ino, uint64_t block, const struct item *before,
                 uint64_t ticket)
{
    if (find(mapped, ino, block) || mapped->count == ORIGINALS_MAX ||
        (before && !item_value(before)))
        return;
    struct original *original = malloc(sizeof(*original));
    if (!original)
        return;
    *original = (struct original){.node.key = {ino, block}, .ticket = ticket};
    if (before)
        memcpy(original->bytes, item_value(before), before->size);
    keymap_insert(&mapped->originals, &original->node);
    TAILQ_INSERT_TAIL(&mapped->by_ticket, original, link);
    mapped->count++;
}

static void discard(struct mapped *mapped, struct original *original)
{
    TAILQ_REMOVE(&mapped->by_ticket, original, link);
    keymap_remove(&mapped->originals, &original->node);
    mapped->count--;
    free(original);
}

void mapped_release(struct mapped *mapped, uint64_t sent_ticket)
{
    struct original *original;
    struct original *next;
    TAILQ_FOREACH_SAFE(original, &mapped->by_ticket, link, next) {
        if (original->ticket > sent_ticket)
            break;
        discard(mapped, original);
    }
}

void mapped_forget(struct mapped *mapped, uint64_t ino, uint64_t offset, uint64_t length)
{
    for (uint64_t done = 0; mapped->count > 0 && done < length; done += BLOCK_BYTES) {
        struct original *original = find(mapped, ino, (offset + done) / BLOCK_BYTES);
        if (original)
            discard(mapped, original);
    }
}

void mapped_follow(struct mapped *mapped, uint64_t ino, uint64_t offset, const uint8_t *bytes,
                   uint64_t length)
{
    for (uint64_t done = 0; mapped->count > 0 && done < length;) {
        const uint64_t at = offset + done;
        const uint64_t part = min_u64(length - done, BLOCK_BYTES - at % BLOCK_BYTES);
        struct original *original = find(mapped, ino, at / BLOCK_BYTES);
        if (original)
            memcpy(original->bytes + at % BLOCK_BYTES, bytes + done, part);
        done += part;
    }
}

static int write_block(const struct original *original, const struct fs_call *call,
                       struct inode *inode, uint64_t offset, const uint8_t *bytes, uint64_t length)
{
    uint8_t merged[BLOCK_BYTES];
    const int rc = original ? fs_read(call, inode, offset, merged, &length) : 0;
    for (uint32_t i = 0; original && i < length; i++) {
        if (bytes[i] != original->bytes[i])
            merged[i] = bytes[i];
    }
    return rc < 0 ? rc : fs_write(call, inode, offset, original ? merged : bytes, length);
}

int mapped_write(const struct mapped *mapped, const struct fs_call *call, struct inode *inode,
                 uint64_t offset, const uint8_t *bytes, uint64_t length)
{
    if (mapped->count == 0 || offset % BLOCK_BYTES != 0)
        return fs_write(call, inode, offset, bytes, length);
    int rc = 0;
    for (uint64_t done = 0; rc == 0 && done < length; done += BLOCK_BYTES)
        rc = write_block(find(mapped, inode->ino, (offset + done) / BLOCK_BYTES), call, inode,
                         offset + done, bytes + done, min_u64(length - done, BLOCK_BYTES));
    return rc;
}
