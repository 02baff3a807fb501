/* The manual's examples, which use the shared library as it is installed. */
#include "support/support.h"

#include <criterion/criterion.h>

#include <glob.h>
#include <stdio.h>

Test(examples, each_runs_and_finds_its_results_right, .init = pin_defaults)
{
    glob_t programs;

    CHECK(glob(built_path("example_*"), 0, NULL, &programs) == 0);
    CHECK(freopen("/dev/null", "w", stdout) != NULL);
    for (size_t i = 0; i < programs.gl_pathc; i++) {
        set_context("%s", programs.gl_pathv[i]);
        CHECK_CHILD(start_program((const char *[]){programs.gl_pathv[i], NULL}));
    }
    globfree(&programs);
}
