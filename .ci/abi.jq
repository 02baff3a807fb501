# From clang's syntax tree of the public headers to C statements that print the interface.
def ours: .name // "" | test("^dmem_"; "i");
def say($format; $value): "printf(\"\($format)\\n\", (long long)\($value));";

.inner[] |
if .kind == "FunctionDecl" and ours and .storageClass != "static" then
    "puts(\"call \(.name) \(.type.qualType)\");"
elif .kind == "TypedefDecl" and ours then
    "puts(\"type \(.name) \(.type.qualType)\");"
elif .kind == "RecordDecl" and ours and .completeDefinition then
    .name as $name | "\(.tagUsed) \(.name)" as $type |
    say("size \($name) %lld"; "sizeof(\($type))"),
    (.inner[] | select(.kind == "FieldDecl") |
        say("field \($name).\(.name) at %lld \(.type.qualType)"; "offsetof(\($type), \(.name))"))
elif .kind == "EnumDecl" then
    .inner[] | select(ours) | say("value \(.name) %lld"; .name)
else
    empty
end
