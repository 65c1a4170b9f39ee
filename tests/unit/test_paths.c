/* Resolving paths beneath a directory, which here is "top". */
#include "tests/unit/stage.h"

static uint64_t top;
static uint64_t file;

static int set_up(void **state)
{
    const int rc = stage_set_up(state);
    top = stage_make("top", S_IFDIR | 0755, NULL);
    stage_make("top/d", S_IFDIR | 0755, NULL);
    file = stage_make("top/d/f", S_IFREG | 0644, NULL);
    stage_make("top/down", S_IFLNK | 0777, "d/");
    stage_make("top/d/round", S_IFLNK | 0777, "../down/f");
    stage_make("top/d/out", S_IFLNK | 0777, "../..");
    stage_make("top/absolute", S_IFLNK | 0777, "/top/d");
    stage_make("top/loop", S_IFLNK | 0777, "loop");
    return rc;
}

/* The inode, 0 for an absent last name, or an error. */
static int64_t resolve(const char *path, bool follow)
{
    struct actor *actor = stage_begin(0, STAGE_PLAIN);
    struct resolved at = {.inode.ino = 0};
    return STEP(actor, fs_resolve(&actor->call, top, path, follow, &at)) ?: (int64_t)at.inode.ino;
}

TEST(test_dots_slashes_and_links_lead_where_they_would_in_the_kernel)
{
    static const char *const paths[] = {"d/f", "./d//f", "d/../d/./f", "down/f", "down/../d/round"};
    for (size_t i = 0; i < ARRAY_COUNT(paths); i++)
        assert_int_equal(resolve(paths[i], true), file);
    assert_int_equal(resolve("down/..", true), top);
    assert_int_equal(resolve("d/round", false), stage_stat("top/d/round").ino);
    assert_int_equal(resolve("d/absent", true), 0);
}

TEST(test_no_path_leaves_the_directory)
{
    static const char *const paths[] = {"..",    "../top",    "d/../..",  "/top",
                                        "d/out", "d/out/top", "absolute", "down/../../top"};
    for (size_t i = 0; i < ARRAY_COUNT(paths); i++)
        assert_int_equal(resolve(paths[i], true), -EXDEV);
}

TEST(test_bad_paths_get_the_errors_of_posix)
{
    char name[PATH_BYTES_MAX + 1] = "";
    assert_int_equal(resolve("", true), -ENOENT);
    assert_int_equal(resolve("absent/f", true), -ENOENT);
    assert_int_equal(resolve("d/f/", true), -ENOTDIR);
    assert_int_equal(resolve("d/f/..", true), -ENOTDIR);
    assert_int_equal(resolve("loop", true), -ELOOP);
    assert_int_equal(resolve(memset(name, 'n', DIR_NAME_BYTES_MAX), true), 0);
    assert_int_equal(resolve(memset(name, 'n', DIR_NAME_BYTES_MAX + 1), true), -ENAMETOOLONG);
    memset(name + 1, '/', PATH_BYTES_MAX - 1);
    assert_int_equal(resolve(name, true), -ENAMETOOLONG);
}

static int64_t resolve_after(const char *earlier, const char *path)
{
    struct actor *actor = stage_begin(0, STAGE_PLAIN);
    struct shortcut shortcut = {.prefix = NULL};
    struct resolved at = {.inode.ino = 0};
    (void)STEP(actor, fs_resolve_next(&actor->call, top, &shortcut, earlier, true, &at));
    return STEP(actor, fs_resolve_next(&actor->call, top, &shortcut, path, true, &at))
               ?: (int64_t)at.inode.ino;
}

TEST(test_a_path_leads_to_the_same_place_whichever_came_before_it)
{
    static const char *const paths[] = {
        "d",    "d/",      "d//",     "d/f",      "d//f",     "d/f/",    "d/f/g",    "d/.",
        "d/..", "d/../..", "d/../d",  "d/../d/f", "d/absent", "d/round", "d/out",    "d/out/top",
        "down", "down/f",  "down/..", "./d",      "./..",     "absent/", "absent/f", "loop"};
    for (size_t i = 0; i < ARRAY_COUNT(paths); i++) {
        for (size_t j = 0; j < ARRAY_COUNT(paths); j++)
            assert_int_equal(resolve_after(paths[i], paths[j]), resolve(paths[j], true));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(
            test_dots_slashes_and_links_lead_where_they_would_in_the_kernel, set_up,
            stage_tear_down),
        cmocka_unit_test_setup_teardown(test_no_path_leaves_the_directory, set_up, stage_tear_down),
        cmocka_unit_test_setup_teardown(test_bad_paths_get_the_errors_of_posix, set_up,
                                        stage_tear_down),
        cmocka_unit_test_setup_teardown(
            test_a_path_leads_to_the_same_place_whichever_came_before_it, set_up, stage_tear_down),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
