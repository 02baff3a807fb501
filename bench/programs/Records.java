// A server of objects on the collected heap. servers.py describes its requests.
import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.util.HashMap;
import java.util.Map;

public class Records {
    static final int LENGTH = 240;
    static final int RECORD_SIZE = 2000;

    static final Map<Integer, long[]> records = new HashMap<>();

    static long total(long[] values) {
        long sum = 0;
        for (long value : values) sum += value;
        return sum;
    }

    static long fill(long size) {
        for (int id = 0; id < size / RECORD_SIZE; id++) {
            long[] values = new long[LENGTH];
            for (int i = 0; i < LENGTH; i++) values[i] = (id + i) * 0x9e3779b1 >>> 12;
            records.put(id, values);
        }
        return 0;
    }

    static long read(long first, long count) {
        long sum = 0;
        for (long i = first; i < first + count; i++)
            sum += total(records.get((int) (i * 7919 % records.size())));
        return sum;
    }

    static long walk() {
        long sum = 0;
        for (long[] values : records.values()) sum += total(values);
        return sum;
    }

    static long answer(String[] words) {
        if (words[0].equals("fill")) return fill(Long.parseLong(words[1]));
        if (words[0].equals("read")) return read(Long.parseLong(words[1]), Long.parseLong(words[2]));
        return walk();
    }

    public static void main(String[] arguments) throws IOException {
        BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
        for (String line; (line = input.readLine()) != null;)
            System.out.println(answer(line.split(" ")));
    }
}
