/* The simulator's memory: allocation that tests can tell from the engine's, and block contents that
 * devices share until one of them writes. */
#ifndef TESTS_SIMDEV_MEMORY_H
#define TESTS_SIMDEV_MEMORY_H

#include "base/key.h"

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define SIM_BLOCKS_MAX (UINT64_C(1) << 25)

_Noreturn void sim_abort(const char *reason);

/* As realloc, but it aborts instead of failing. */
void *sim_reallocate(void *memory, size_t bytes);
void sim_free(void *memory);

/* True inside a simulator's own calls of malloc, realloc and free. A test that wraps those to fail
 * or count the engine's allocations lets these through. */
bool sim_is_allocating(void);

/* One block's content, immutable and counted. NULL is a block of zeros. */
struct sim_page;

struct sim_page *sim_page_create(const uint8_t data[BLOCK_BYTES]);
const uint8_t *sim_page_data(const struct sim_page *page);
struct sim_page *sim_page_share(struct sim_page *page);
void sim_page_release(struct sim_page *page);

/* A map from blocks to pages: a radix tree whose nodes are copied on write. NULL is all zeros. */
struct sim_image;

struct sim_page *sim_image_get(const struct sim_image *image, uint64_t block);
/* Takes its own share of `page`. */
void sim_image_set(struct sim_image **image, uint64_t block, struct sim_page *page);
struct sim_image *sim_image_share(struct sim_image *image);
void sim_image_release(struct sim_image *image);

#endif
