// A server of objects on the collected heap. servers.py describes its requests.
"use strict";

const LENGTH = 240;
const RECORD_SIZE = 2100;

const records = new Map();

function total(record) {
    let sum = record.name.length;
    for (let i = 0; i < LENGTH; i++) sum += record.values[i];
    return sum;
}

const requests = {
    fill(size) {
        for (let id = 0; id < size / RECORD_SIZE; id++) {
            const values = new Array(LENGTH);
            for (let i = 0; i < LENGTH; i++) values[i] = Math.imul(id + i, 2654435761) >>> 12;
            records.set(id, { name: `record ${id}`, values });
        }
        return 0;
    },
    read(first, count) {
        let sum = 0;
        for (let i = first; i < first + count; i++)
            sum += total(records.get((i * 7919) % records.size));
        return sum;
    },
    walk() {
        let sum = 0;
        for (const record of records.values()) sum += total(record);
        return sum;
    },
};

require("readline").createInterface({ input: process.stdin }).on("line", (line) => {
    const [name, ...numbers] = line.split(" ");
    process.stdout.write(`${requests[name](...numbers.map(Number))}\n`);
});
