/* Stripes: repair from parity, and their pointers. */
#include "dev/stripe.h"

#include "base/random.h"
#include "tests/unit/bare.h"

static void fill(uint8_t *data, uint32_t bytes)
{
    struct random random = {bytes};
    for (uint32_t i = 0; i < bytes; i++)
        data[i] = (uint8_t)random_next(&random);
}

/* Its blocks are scattered, and not in order. */
static struct stripe write_stripe(struct bare *bare, uint32_t bytes)
{
    struct stripe stripe = {.bytes = bytes};
    for (uint32_t i = 0; i < stripe_blocks(&stripe); i++)
        stripe.blocks[i] = BARE_FIRST_BLOCK + i * 7919 % 1000;
    struct transfer *transfer = stripe_transfer(&bare->volume, &stripe);
    fill(transfer->data, bytes);
    stripe_seal(&stripe, transfer);
    bare_write(NULL, transfer);
    return stripe;
}

static int read_stripe(struct bare *bare, const struct stripe *stripe)
{
    static uint8_t wanted[STRIPE_BYTES_MAX];
    struct transfer *transfer = stripe_transfer(&bare->volume, stripe);
    (void)transfer_run(transfer, DEV_READ);
    const int rc = stripe_verify(stripe, transfer, "a stripe");
    fill(wanted, stripe->bytes);
    if (rc == 0)
        assert_memory_equal(transfer->data, wanted, stripe->bytes);
    transfer_free(transfer);
    return rc;
}

TEST(test_any_one_bad_block_is_rebuilt_and_any_two_are_an_error)
{
    static const uint32_t sizes[] = {1, BLOCK_BYTES, BLOCK_BYTES + 1, STRIPE_BYTES_MAX};
    struct bare bare = bare_open();
    for (size_t i = 0; i < ARRAY_COUNT(sizes); i++) {
        const uint32_t blocks = stripe_blocks_for(sizes[i]);
        for (uint32_t bad = 0; bad < blocks; bad++) {
            const struct stripe stripe = write_stripe(&bare, sizes[i]);
            bare.volume.blocks_repaired = 0;
            assert_int_equal(read_stripe(&bare, &stripe), 0);
            bare_spoil(&bare, stripe.blocks[bad]);
            assert_int_equal(read_stripe(&bare, &stripe), 0);
            sim_set_health(bare.sim, stripe.blocks[bad], SIM_BLOCK_UNREADABLE);
            assert_int_equal(read_stripe(&bare, &stripe), 0);
            assert_int_equal(bare.volume.blocks_repaired, 2);
            bare_spoil(&bare, stripe.blocks[(bad + 1) % blocks]);
            assert_int_equal(read_stripe(&bare, &stripe), -EIO);
        }
    }
    dev_close(bare.volume.dev);
}

TEST(test_a_whole_stripe_of_another_time_or_store_does_not_verify)
{
    struct bare bare = bare_open();
    const struct stripe old = write_stripe(&bare, 100);
    const struct stripe new = write_stripe(&bare, 101);
    assert_int_equal(read_stripe(&bare, &old), -EBADMSG);
    bare.volume.seed++;
    assert_int_equal(read_stripe(&bare, &new), -EBADMSG);
    assert_int_equal(bare.volume.damage_found, 2);
    dev_close(bare.volume.dev);
}

TEST(test_a_pointer_comes_back_unless_it_leaves_the_data_area)
{
    struct bare bare = bare_open();
    struct stripe stripe = write_stripe(&bare, STRIPE_BYTES_MAX);
    static const uint64_t places[] = {BARE_BLOCKS - 1, BARE_BLOCKS, BARE_FIRST_BLOCK - 1};
    for (size_t i = 0; i < ARRAY_COUNT(places); i++) {
        uint8_t bytes[STRIPE_ENCODED_MAX];
        struct encoder out = encoder_make(bytes, sizeof(bytes));
        stripe.blocks[3] = places[i];
        stripe_encode(&out, &stripe);
        struct decoder in = decoder_make(bytes, (size_t)(out.at - bytes));
        struct stripe decoded;
        stripe_decode(&in, &bare.volume, &decoded);
        assert_int_equal(decoder_done(&in), i == 0);
        if (i == 0)
            assert_memory_equal(decoded.blocks, stripe.blocks, sizeof(stripe.blocks));
    }
    dev_close(bare.volume.dev);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_any_one_bad_block_is_rebuilt_and_any_two_are_an_error),
        cmocka_unit_test(test_a_whole_stripe_of_another_time_or_store_does_not_verify),
        cmocka_unit_test(test_a_pointer_comes_back_unless_it_leaves_the_data_area),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
