/* A segment's image, and through it inodes, names and extended attributes. */
#include "tests/fuzz/specimen.h"

#include "ckpt/table.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct decoder input = decoder_make(data, size);
    struct specimen specimen = specimen_take();
    uint8_t leaf[BLOCK_BYTES];
    struct btree_page page;
    struct table_entry entry;
    sim_peek(specimen.sim, specimen.super.table.blocks[0], leaf);
    if (!btree_page_decode(leaf, &page) ||
        !table_decode(&page.entries[0], &specimen.volume, &entry))
        abort();

    struct transfer *image = stripe_transfer(&specimen.volume, &entry.image);
    if (!image || transfer_run(image, DEV_READ) < 0)
        abort();
    specimen_edit(&input, image->data, entry.image.bytes);
    stripe_seal(&entry.image, image);
    if (transfer_run(image, DEV_WRITE_SYNC) < 0)
        abort();
    transfer_free(image);

    uint8_t value[BTREE_VALUE_BYTES_MAX];
    uint8_t node[BLOCK_BYTES];
    page.entries[0] = table_encode(&entry, value);
    btree_page_encode(&page, node);
    specimen_set_root(&specimen, &specimen.super.table, node);
    specimen_exercise(&specimen);
    return 0;
}
