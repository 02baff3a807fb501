/* The C++ header, through a program written against it. */
#include "support/support.h"

#include <criterion/criterion.h>

Test(cxx, containers_and_guards_work)
{
    CHECK_CHILD(start_program((const char *const[]){built_path("test_containers"), NULL}));
}
