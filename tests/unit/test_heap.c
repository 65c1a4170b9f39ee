/* The program break is moved by hand, so that the tests do not depend on an allocator. */
#include "tests/unit/testing.h"

#include "base/util.h"
#include "mount/process/heap.h"

#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define STEP_BYTES (32 * MIB)

/* Grows a heap twice, `pause_ns` apart. Returns the start of the second step, which holds `mark`.
 */
static uint8_t *grow_twice(uint64_t step_bytes, uint64_t pause_ns, const char *mark)
{
    struct heap heap;
    heap_init(&heap, 1024 * MIB);
    assert_int_not_equal((intptr_t)sbrk(STEP_BYTES), -1);
    heap_follow(&heap, NS_PER_S);
    uint8_t *step = sbrk((intptr_t)step_bytes);
    assert_int_not_equal((intptr_t)step, -1);
    memcpy(step + step_bytes / 2, mark, strlen(mark) + 1);
    heap_follow(&heap, NS_PER_S + pause_ns);
    heap_finish(&heap);
    return step;
}

static uint64_t resident_bytes(uint8_t *from, uint64_t size)
{
    const uint64_t page = (uint64_t)sysconf(_SC_PAGESIZE);
    uint64_t resident = 0;
    for (uint8_t *at = from - (uintptr_t)from % page; at < from + size; at += page) {
        unsigned char state;
        assert_int_equal(mincore(at, page, &state), 0);
        resident += (state & 1) * page;
    }
    return resident;
}

TEST(test_a_quick_step_is_faulted_in_and_keeps_its_bytes)
{
    uint8_t *step = grow_twice(STEP_BYTES, NS_PER_MS, "kept");
    assert_in_range(resident_bytes(step, STEP_BYTES), STEP_BYTES - 4 * MIB, UINT64_MAX);
    assert_string_equal((const char *)step + STEP_BYTES / 2, "kept");
}

TEST(test_a_slow_step_takes_no_memory_until_it_is_used)
{
    assert_in_range(resident_bytes(grow_twice(STEP_BYTES, NS_PER_S, ""), STEP_BYTES), 0, 2 * MIB);
}

TEST(test_a_small_step_takes_no_memory_until_it_is_used)
{
    assert_in_range(resident_bytes(grow_twice(12 * MIB, NS_PER_MS, ""), 12 * MIB), 0, 2 * MIB);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_quick_step_is_faulted_in_and_keeps_its_bytes),
        cmocka_unit_test(test_a_slow_step_takes_no_memory_until_it_is_used),
        cmocka_unit_test(test_a_small_step_takes_no_memory_until_it_is_used),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
