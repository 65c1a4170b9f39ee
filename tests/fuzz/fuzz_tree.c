/* The first byte chooses the segment table, the log index or free space, and whether to edit its
 * leaf or a node that is put above it. */
#include "tests/fuzz/specimen.h"

static void make_parent(const struct btree_ref *child, uint8_t *node)
{
    uint8_t value[BTREE_REF_BYTES];
    struct encoder out = encoder_make(value, sizeof(value));
    btree_ref_encode(&out, child);
    const struct btree_page page = {1, 1, {{{KEY_MAX, 0}, value, sizeof(value)}}};
    btree_page_encode(&page, node);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct decoder input = decoder_make(data, size);
    struct specimen specimen = specimen_take();
    struct super *super = &specimen.super;
    struct btree_ref *const roots[] = {&super->table, &super->index, &super->space};
    const uint8_t choice = decode_u8(&input);
    struct btree_ref *root = roots[choice % ARRAY_COUNT(roots)];

    uint8_t node[BLOCK_BYTES];
    sim_peek(specimen.sim, root->blocks[0], node);
    if (choice >= 192) {
        make_parent(root, node);
        *root = (struct btree_ref){.blocks = {super->blocks - 2, super->blocks - 1}};
    }
    size_t used = BLOCK_BYTES;
    while (node[used - 1] == 0)
        used--;
    specimen_edit(&input, node, used + BTREE_ENTRY_BYTES);
    specimen_set_root(&specimen, root, node);
    specimen_exercise(&specimen);
    return 0;
}
