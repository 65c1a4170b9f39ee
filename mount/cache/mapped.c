#include "mount/cache/mapped.h"

#include "fs/file.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>

#define EVERY_BLOCK UINT64_MAX /* its mask applies to each block of the file that has none */

enum {
    BITMAP_BYTES = BLOCK_BYTES / CHAR_BIT
};

enum coverage {
    COVERS_NOTHING, /* an exception from EVERY_BLOCK */
    COVERS_BITMAP,
    COVERS_ALL,
    COVERS_UNKNOWN, /* all, for want of the old value */
};

struct mask {
    struct keymap_node node; /* {ino, block} */
    TAILQ_ENTRY(mask) link;
    uint64_t ticket;
    enum coverage coverage;
    uint8_t *bitmap; /* with COVERS_BITMAP, a bit for each byte */
};

/* Byte `at` of a block has this bit of bitmap[at % BITMAP_BYTES], an order that vectorizes. */
static uint8_t bit_of(uint64_t at)
{
    return (uint8_t)(1U << at / BITMAP_BYTES);
}

static struct mask *mask_of(struct keymap_node *node)
{
    return CONTAINER_OF(node, struct mask, node);
}

static struct mask *find(const struct mapped *mapped, uint64_t ino, uint64_t block)
{
    return mask_of(keymap_find(&mapped->masks, (struct key){ino, block}));
}

static struct mask *first_of_file(const struct mapped *mapped, uint64_t ino)
{
    return mask_of(
        keymap_first_in(&mapped->masks, (struct key_range){{ino, 0}, {ino, EVERY_BLOCK}}));
}

/* The block's own mask, which starts as a copy of the file's. NULL if memory ran out. */
static struct mask *ensure(struct mapped *mapped, uint64_t ino, uint64_t block)
{
    struct mask *mask = find(mapped, ino, block);
    if (mask)
        return mask;
    mask = malloc(sizeof(*mask));
    if (!mask)
        return NULL;
    struct mask *every = find(mapped, ino, EVERY_BLOCK);
    *mask = (struct mask){.node.key = {ino, block},
                          .ticket = every ? every->ticket : 0,
                          .coverage = every ? COVERS_ALL : COVERS_NOTHING};
    keymap_insert(&mapped->masks, &mask->node);
    if (every)
        TAILQ_INSERT_AFTER(&mapped->by_ticket, every, mask, link);
    else
        TAILQ_INSERT_HEAD(&mapped->by_ticket, mask, link);
    return mask;
}

static void prolong(struct mapped *mapped, struct mask *mask, uint64_t ticket)
{
    assert(ticket >= mask->ticket);
    mask->ticket = ticket;
    TAILQ_REMOVE(&mapped->by_ticket, mask, link);
    TAILQ_INSERT_TAIL(&mapped->by_ticket, mask, link);
}

static void cover_evenly(struct mask *mask, enum coverage coverage)
{
    assert(coverage != COVERS_BITMAP);
    free(mask->bitmap);
    mask->bitmap = NULL;
    mask->coverage = coverage;
}

static void discard(struct mapped *mapped, struct mask *mask)
{
    TAILQ_REMOVE(&mapped->by_ticket, mask, link);
    keymap_remove(&mapped->masks, &mask->node);
    free(mask->bitmap);
    free(mask);
}

static int spell_out(struct mask *mask)
{
    if (mask->bitmap)
        return 0;
    mask->bitmap = malloc(BITMAP_BYTES);
    if (!mask->bitmap)
        return -ENOMEM;
    memset(mask->bitmap, mask->coverage == COVERS_NOTHING ? 0 : UINT8_MAX, BITMAP_BYTES);
    mask->coverage = COVERS_BITMAP;
    return 0;
}

static void copy_padded(const struct item *item, uint8_t block[BLOCK_BYTES])
{
    memset(block, 0, BLOCK_BYTES);
    if (item)
        memcpy(block, item_value(item), item->size);
}

static int cover_differences(struct mask *mask, const struct txn_change *change)
{
    uint8_t before[BLOCK_BYTES];
    uint8_t after[BLOCK_BYTES];
    if (spell_out(mask) < 0)
        return -ENOMEM;
    copy_padded(change->before, before);
    copy_padded(change->after, after);
    uint8_t bitmap[BITMAP_BYTES];
    memcpy(bitmap, mask->bitmap, sizeof(bitmap));
    for (size_t start = 0; start < BLOCK_BYTES; start += BITMAP_BYTES) {
        const uint8_t bit = bit_of(start);
        for (size_t i = 0; i < BITMAP_BYTES; i++)
            bitmap[i] |= before[start + i] != after[start + i] ? bit : 0;
    }
    memcpy(mask->bitmap, bitmap, sizeof(bitmap));
    return 0;
}

void mapped_init(struct mapped *mapped)
{
    *mapped = (struct mapped){.may_be_parked = false};
    TAILQ_INIT(&mapped->by_ticket);
}

int mapped_protect(struct mapped *mapped, uint64_t ino, uint64_t block,
                   const struct txn_change *change, uint64_t ticket)
{
    struct mask *mask = ensure(mapped, ino, block);
    if (!mask)
        return -ENOMEM;
    prolong(mapped, mask, ticket);
    if (!change->after)
        cover_evenly(mask, COVERS_ALL);
    else if (mask->coverage == COVERS_ALL || mask->coverage == COVERS_UNKNOWN)
        return 0;
    else if (!item_value(change->after) || (change->before && !item_value(change->before)))
        cover_evenly(mask, COVERS_UNKNOWN);
    else
        return cover_differences(mask, change);
    return 0;
}

int mapped_protect_all(struct mapped *mapped, uint64_t ino, uint64_t ticket)
{
    struct mask *every = ensure(mapped, ino, EVERY_BLOCK);
    if (!every)
        return -ENOMEM;
    cover_evenly(every, COVERS_ALL);
    prolong(mapped, every, ticket);
    for (struct mask *mask; (mask = first_of_file(mapped, ino)) != every;)
        discard(mapped, mask);
    return 0;
}

void mapped_release(struct mapped *mapped, uint64_t sent_ticket)
{
    struct mask *mask;
    struct mask *next;
    TAILQ_FOREACH_SAFE(mask, &mapped->by_ticket, link, next) {
        if (mask->ticket > sent_ticket)
            break;
        discard(mapped, mask);
    }
}

static const struct mask *in_force(const struct mapped *mapped, uint64_t ino, uint64_t block)
{
    const struct mask *own = find(mapped, ino, block);
    const struct mask *mask = own ? own : find(mapped, ino, EVERY_BLOCK);
    return mask && mask->coverage != COVERS_NOTHING ? mask : NULL;
}

static int uncover(struct mask *mask, uint64_t start, uint64_t length)
{
    if (length == BLOCK_BYTES) {
        cover_evenly(mask, COVERS_NOTHING);
        return 0;
    }
    const int rc = spell_out(mask);
    for (uint64_t at = start; rc == 0 && at < start + length; at++)
        mask->bitmap[at % BITMAP_BYTES] &= (uint8_t)~bit_of(at);
    return rc;
}

int mapped_renew(struct mapped *mapped, uint64_t ino, uint64_t offset, uint64_t length)
{
    if (!first_of_file(mapped, ino))
        return 0;
    for (uint64_t at = offset, part; at < offset + length; at += part) {
        part = min_u64(offset + length - at, BLOCK_BYTES - at % BLOCK_BYTES);
        if (!in_force(mapped, ino, at / BLOCK_BYTES))
            continue;
        struct mask *mask = ensure(mapped, ino, at / BLOCK_BYTES);
        if (!mask || uncover(mask, at % BLOCK_BYTES, part) < 0)
            return -ENOMEM;
    }
    return 0;
}

static int write_uncovered(const uint8_t *bitmap, const struct fs_call *call, struct inode *inode,
                           uint64_t offset, const uint8_t *bytes, uint64_t length)
{
    uint8_t merged[BLOCK_BYTES];
    const int rc = fs_read(call, inode, offset, merged, &length);
    for (uint32_t i = 0; i < length; i++) {
        if (!(bitmap[i % BITMAP_BYTES] & bit_of(i)))
            merged[i] = bytes[i];
    }
    return rc < 0 ? rc : fs_write(call, inode, offset, merged, length);
}

int mapped_write(const struct mapped *mapped, const struct fs_call *call, struct inode *inode,
                 uint64_t offset, const uint8_t *bytes, uint64_t length, bool *lost)
{
    *lost = false;
    if (!first_of_file(mapped, inode->ino) || offset % BLOCK_BYTES != 0)
        return fs_write(call, inode, offset, bytes, length);
    int rc = 0;
    for (uint64_t done = 0; rc == 0 && done < length; done += BLOCK_BYTES) {
        const struct mask *mask = in_force(mapped, inode->ino, (offset + done) / BLOCK_BYTES);
        const uint64_t part = min_u64(length - done, BLOCK_BYTES);
        if (!mask)
            rc = fs_write(call, inode, offset + done, bytes + done, part);
        else if (mask->coverage == COVERS_BITMAP)
            rc = write_uncovered(mask->bitmap, call, inode, offset + done, bytes + done, part);
        else
            *lost |= mask->coverage == COVERS_UNKNOWN;
    }
    return rc;
}
