#include "tests/sim/model.h"

#include "base/util.h"
#include "tests/sim/heap.h"

#include <sys/stat.h>

static void release_node(struct model_node *node)
{
    if (!node || --node->shares > 0)
        return;
    for (uint32_t i = 0; i < node->block_count; i++)
        sim_page_release(node->blocks[i].page);
    sim_free(node->blocks);
    sim_free(node->entries);
    sim_free(node);
}

struct model *model_create(void)
{
    struct model *model = heap_zeroed(sizeof(*model));
    model->shares = 1;
    model_edit(model, model_add_node(model, S_IFDIR | 0755, 0))->names = 1;
    return model;
}

struct model *model_copy(const struct model *model)
{
    struct model *copy = heap_copy(model, sizeof(*model));
    copy->shares = 1;
    copy->nodes = heap_copy(model->nodes, model->capacity * sizeof(struct model_node *));
    for (uint32_t i = 0; i < copy->capacity; i++) {
        if (copy->nodes[i])
            copy->nodes[i]->shares++;
    }
    return copy;
}

struct model *model_share(struct model *model)
{
    model->shares++;
    return model;
}

void model_release(struct model *model)
{
    if (!model || --model->shares > 0)
        return;
    for (uint32_t i = 0; i < model->capacity; i++)
        release_node(model->nodes[i]);
    sim_free(model->nodes);
    sim_free(model);
}

uint32_t model_add_node(struct model *model, uint32_t mode, int64_t now)
{
    uint32_t node = MODEL_ROOT;
    while (node < model->capacity && model->nodes[node])
        node++;
    if (node >= model->capacity) {
        model->capacity = node + 1;
        model->nodes = sim_reallocate(model->nodes, model->capacity * sizeof(struct model_node *));
        model->nodes[0] = NULL;
    }
    const struct model_node made = {.shares = 1, .mode = mode, .btime = now, .atime = now};
    model->nodes[node] = heap_copy(&made, sizeof(made));
    model->count++;
    return node;
}

struct model_node *model_edit(struct model *model, uint32_t node)
{
    struct model_node *old = model->nodes[node];
    if (old->shares == 1)
        return old;
    struct model_node *copy = heap_copy(old, sizeof(*old));
    copy->shares = 1;
    copy->blocks = heap_copy(old->blocks, old->block_count * sizeof(*old->blocks));
    copy->entries = heap_copy(old->entries, old->entry_count * sizeof(*old->entries));
    for (uint32_t i = 0; i < copy->block_count; i++)
        sim_page_share(copy->blocks[i].page);
    old->shares--;
    model->nodes[node] = copy;
    return copy;
}

void model_collect(struct model *model, uint32_t node)
{
    if (model->nodes[node]->names > 0 || model->nodes[node]->opens > 0)
        return;
    release_node(model->nodes[node]);
    model->nodes[node] = NULL;
    model->count--;
}

void model_close(struct model *model, uint32_t node)
{
    model_edit(model, node)->opens--;
    model_collect(model, node);
}

void model_close_all(struct model *model)
{
    for (uint32_t node = MODEL_ROOT; node < model->capacity; node++) {
        while (model->nodes[node] && model->nodes[node]->opens > 0)
            model_close(model, node);
    }
}

static uint32_t find_entry(const struct model_node *dir, uint32_t name)
{
    uint32_t at = 0;
    while (at < dir->entry_count && dir->entries[at].name != name)
        at++;
    return at;
}

uint32_t model_lookup(const struct model_node *dir, uint32_t name)
{
    const uint32_t at = find_entry(dir, name);
    return at < dir->entry_count ? dir->entries[at].node : 0;
}

void model_set_entry(struct model_node *dir, uint32_t name, uint32_t node)
{
    const uint32_t at = find_entry(dir, name);
    if (at == dir->entry_count)
        dir->entries = sim_reallocate(dir->entries, ++dir->entry_count * sizeof(*dir->entries));
    dir->entries[at] = node ? (struct model_entry){name, node} : dir->entries[--dir->entry_count];
}

uint32_t model_find_block(const struct model_node *file, uint64_t number)
{
    uint32_t low = 0;
    for (uint32_t high = file->block_count; low < high;) {
        const uint32_t middle = (low + high) / 2;
        if (file->blocks[middle].number < number)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

void model_read(const struct model_node *file, uint64_t offset, uint8_t *data, uint64_t length)
{
    memset(data, 0, length);
    for (uint32_t i = model_find_block(file, offset / BLOCK_BYTES); i < file->block_count; i++) {
        const uint64_t start = file->blocks[i].number * BLOCK_BYTES;
        const uint64_t from = max_u64(start, offset);
        const uint64_t to = min_u64(start + BLOCK_BYTES, offset + length);
        if (from >= to)
            break;
        memcpy(data + (from - offset), sim_page_data(file->blocks[i].page) + (from - start),
               to - from);
    }
}

void model_reserve(struct model_node *file, uint64_t offset, uint64_t end)
{
    const uint64_t first = offset / BLOCK_BYTES;
    const uint64_t beyond = div_round_up(end, BLOCK_BYTES);
    file->blocks =
        sim_reallocate(file->blocks, (file->block_count + beyond - first) * sizeof(*file->blocks));
    for (uint64_t number = first; number < beyond; number++) {
        const uint32_t at = model_find_block(file, number);
        if (at < file->block_count && file->blocks[at].number == number)
            continue;
        memmove(&file->blocks[at + 1], &file->blocks[at],
                (file->block_count++ - at) * sizeof(*file->blocks));
        file->blocks[at] = (struct model_block){number, NULL};
    }
}

/* Overwrites the part of a block that lies in the range; with zeros if `data` is NULL. */
static void overwrite(struct model_block *block, uint64_t offset, uint64_t end, const uint8_t *data)
{
    const uint64_t start = block->number * BLOCK_BYTES;
    const uint64_t from = max_u64(start, offset);
    const uint64_t to = min_u64(start + BLOCK_BYTES, end);
    uint8_t bytes[BLOCK_BYTES];
    memcpy(bytes, sim_page_data(block->page), BLOCK_BYTES);
    memcpy(bytes + (from - start), data ? data + (from - offset) : sim_page_data(NULL), to - from);
    sim_page_release(block->page);
    block->page = sim_page_create(bytes);
}

void model_write(struct model_node *file, uint64_t offset, const uint8_t *data, uint64_t length)
{
    model_reserve(file, offset, offset + length);
    for (uint32_t i = model_find_block(file, offset / BLOCK_BYTES);
         i < file->block_count && file->blocks[i].number * BLOCK_BYTES < offset + length; i++)
        overwrite(&file->blocks[i], offset, offset + length, data);
    file->size = max_u64(file->size, offset + length);
}

void model_punch(struct model_node *file, uint64_t offset, uint64_t end)
{
    uint32_t kept = 0;
    for (uint32_t i = 0; i < file->block_count; i++) {
        struct model_block block = file->blocks[i];
        const uint64_t start = block.number * BLOCK_BYTES;
        if (start >= offset && start + BLOCK_BYTES <= end) {
            sim_page_release(block.page);
            continue;
        }
        if (start < end && start + BLOCK_BYTES > offset)
            overwrite(&block, offset, end, NULL);
        file->blocks[kept++] = block;
    }
    file->block_count = kept;
}
