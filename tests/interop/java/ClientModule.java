import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.net.URLEncoder;
import java.util.Map;
import java.util.StringJoiner;

/** A KIM client module's calls. Each line in is a call, each line out its result; both are forms. */
public class ClientModule {
    public static void main(String[] arguments) throws Exception {
        Keys.installBouncyCastle();
        var input = new BufferedReader(new InputStreamReader(System.in, UTF_8));
        for (String line; (line = input.readLine()) != null; ) {
            var form = new StringJoiner("&");
            answer(new Call(line)).forEach(
                (name, value) -> form.add(name + "=" + URLEncoder.encode("" + value, UTF_8)));
            System.out.println(form);
        }
    }

    static Map<String, ?> answer(Call call) {
        try {
            return switch (call.get("call")) {
                case "discover" -> Discovery.find(call);
                case "token" -> Rest.token(call);
                case "http" -> Rest.request(call);
                case "upload" -> Rest.upload(call);
                case "send_commons_net" -> Mail.sendWithCommonsNet(call);
                case "send_javamail" -> Mail.sendWithJavaMail(call);
                case "fetch" -> Mail.fetch(call);
                case "encrypt" -> Smime.encrypt(call);
                case "decrypt" -> Smime.decrypt(call);
                default -> throw new IllegalArgumentException("no such call");
            };
        } catch (Exception error) {
            error.printStackTrace();
            var causes = new StringJoiner("; ");
            for (Throwable cause = error; cause != null; cause = cause.getCause()) {
                causes.add(cause.toString());
            }
            return Map.of("error", causes);
        }
    }
}
