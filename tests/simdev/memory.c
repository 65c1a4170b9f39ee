#include "tests/simdev/memory.h"

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    FANOUT_BITS = 5,
    FANOUT = 1 << FANOUT_BITS,
    ROOT_LEVEL = 4 /* leaves are at 0 */
};
static_assert(SIM_BLOCKS_MAX == UINT64_C(1) << (FANOUT_BITS * (ROOT_LEVEL + 1)),
              "the tree covers the largest device");

struct sim_page {
    uint64_t shares;
    uint8_t data[BLOCK_BYTES];
};

struct sim_image {
    uint64_t shares;
    union {
        struct sim_image *children[FANOUT];
        struct sim_page *pages[FANOUT]; /* in a leaf */
    };
};

static const uint8_t ZEROS[BLOCK_BYTES];

/* Volatile, because compilers assume that malloc reads none of the program's variables. */
static _Thread_local volatile bool allocating;

bool sim_is_allocating(void)
{
    return allocating;
}

void sim_abort(const char *reason)
{
    (void)fprintf(stderr, "simulated device: %s\n", reason);
    abort();
}

void *sim_reallocate(void *memory, size_t bytes)
{
    allocating = true;
    memory = realloc(memory, bytes);
    allocating = false;
    if (!memory)
        sim_abort("out of memory");
    return memory;
}

void sim_free(void *memory)
{
    allocating = true;
    free(memory);
    allocating = false;
}

struct sim_page *sim_page_create(const uint8_t data[BLOCK_BYTES])
{
    if (memcmp(data, ZEROS, BLOCK_BYTES) == 0)
        return NULL;
    struct sim_page *page = sim_reallocate(NULL, sizeof(*page));
    page->shares = 1;
    memcpy(page->data, data, BLOCK_BYTES);
    return page;
}

const uint8_t *sim_page_data(const struct sim_page *page)
{
    return page ? page->data : ZEROS;
}

struct sim_page *sim_page_share(struct sim_page *page)
{
    if (page)
        page->shares++;
    return page;
}

void sim_page_release(struct sim_page *page)
{
    if (page && --page->shares == 0)
        sim_free(page);
}

static size_t slot_of(uint64_t block, int level)
{
    return (block >> (level * FANOUT_BITS)) % FANOUT;
}

struct sim_page *sim_image_get(const struct sim_image *image, uint64_t block)
{
    for (int level = ROOT_LEVEL; image && level > 0; level--)
        image = image->children[slot_of(block, level)];
    return image ? image->pages[slot_of(block, 0)] : NULL;
}

/* Trades a share of `node` for a node with the same content that nobody else has. */
static struct sim_image *make_private(struct sim_image *node, int level)
{
    if (node && node->shares == 1)
        return node;
    struct sim_image *copy = sim_reallocate(NULL, sizeof(*copy));
    *copy = (struct sim_image){.shares = 1};
    if (!node)
        return copy;
    for (size_t i = 0; i < FANOUT; i++) {
        if (level > 0)
            copy->children[i] = sim_image_share(node->children[i]);
        else
            copy->pages[i] = sim_page_share(node->pages[i]);
    }
    node->shares--;
    return copy;
}

void sim_image_set(struct sim_image **image, uint64_t block, struct sim_page *page)
{
    for (int level = ROOT_LEVEL; level > 0; level--) {
        *image = make_private(*image, level);
        image = &(*image)->children[slot_of(block, level)];
    }
    *image = make_private(*image, 0);
    struct sim_page **slot = &(*image)->pages[slot_of(block, 0)];
    struct sim_page *old = *slot;
    *slot = sim_page_share(page);
    sim_page_release(old);
}

struct sim_image *sim_image_share(struct sim_image *image)
{
    if (image)
        image->shares++;
    return image;
}

static void release_node(struct sim_image *node, int level)
{
    if (!node || --node->shares > 0)
        return;
    for (size_t i = 0; i < FANOUT; i++) {
        if (level > 0)
            release_node(node->children[i], level - 1);
        else
            sim_page_release(node->pages[i]);
    }
    sim_free(node);
}

void sim_image_release(struct sim_image *image)
{
    release_node(image, ROOT_LEVEL);
}
