import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.ByteArrayOutputStream;
import java.net.Proxy;
import java.net.URI;
import java.nio.file.Files;
import java.security.Signature;
import java.time.Instant;
import java.time.ZoneOffset;
import java.time.ZonedDateTime;
import java.time.format.DateTimeFormatter;
import java.util.Base64;
import java.util.Map;
import java.util.UUID;
import javax.net.ssl.HttpsURLConnection;

/** The Account Manager and the KAS. */
class Rest {
    /** A_19457-02: PS256, the card in x5c, and no claim but nbf. */
    static Map<String, ?> token(Call call) throws Exception {
        var card = Keys.card(call);
        var url = Base64.getUrlEncoder().withoutPadding();
        String header = "{\"alg\":\"PS256\",\"typ\":\"JWT\",\"x5c\":[\"%s\"]}"
            .formatted(Base64.getEncoder().encodeToString(card.getCertificate().getEncoded()));
        String claims = "{\"nbf\":" + Instant.now().getEpochSecond() + "}";
        String signed = url.encodeToString(header.getBytes(UTF_8))
            + "." + url.encodeToString(claims.getBytes(UTF_8));
        var signer = Signature.getInstance("SHA256withRSAandMGF1", "BC");
        signer.initSign(card.getPrivateKey());
        signer.update(signed.getBytes(UTF_8));
        return Map.of("token", signed + "." + url.encodeToString(signer.sign()));
    }

    /** A POST if there is `json`, else a GET. */
    static Map<String, ?> request(Call call) throws Exception {
        var http = open(call);
        if (call.has("json")) post(http, "application/json", call.get("json").getBytes(UTF_8));
        return result(http, call);
    }

    static Map<String, ?> upload(Call call) throws Exception {
        var form = new Form();
        var expires = ZonedDateTime.now(ZoneOffset.UTC).plusDays(20);
        form.field("messageID", call.get("message_id"));
        for (String recipient : call.all("recipients")) form.field("recipients", recipient);
        form.field("expires", DateTimeFormatter.RFC_1123_DATE_TIME.format(expires));
        form.part("name=\"attachment\"; filename=\"mail\"", "application/octet-stream",
            Files.readAllBytes(call.path("file")));
        byte[] body = form.close();
        var http = open(call);
        if (call.get("framing").equals("chunked")) http.setChunkedStreamingMode(8192);
        else http.setFixedLengthStreamingMode(body.length);
        post(http, "multipart/form-data;charset=UTF-8;boundary=" + form.boundary, body);
        return result(http, call);
    }

    private static HttpsURLConnection open(Call call) throws Exception {
        var url = URI.create(call.get("url")).toURL();
        var http = (HttpsURLConnection) url.openConnection(Proxy.NO_PROXY);
        http.setSSLSocketFactory(Keys.tls(call).getSocketFactory());
        http.setReadTimeout(Call.TIMEOUT_MS);
        if (call.has("user")) {
            byte[] login = (call.get("user") + ":" + call.get("password")).getBytes(UTF_8);
            http.setRequestProperty(
                "Authorization", "Basic " + Base64.getEncoder().encodeToString(login));
        }
        for (String header : call.all("headers")) {
            String[] pair = header.split(": ", 2);
            http.setRequestProperty(pair[0], pair[1]);
        }
        return http;
    }

    private static void post(HttpsURLConnection http, String type, byte[] body) throws Exception {
        http.setRequestProperty("Content-Type", type);
        http.setDoOutput(true);
        try (var output = http.getOutputStream()) {
            output.write(body);
        }
    }

    /** With `into`, the body goes to that file. */
    private static Map<String, ?> result(HttpsURLConnection http, Call call) throws Exception {
        int status = http.getResponseCode();
        try (var input = status < 400 ? http.getInputStream() : http.getErrorStream()) {
            byte[] body = input == null ? new byte[0] : input.readAllBytes();
            if (!call.has("into")) return Map.of("status", status, "body", new String(body, UTF_8));
            Files.write(call.path("into"), body);
            return Map.of("status", status);
        } finally {
            http.disconnect();
        }
    }

    private static class Form {
        final String boundary = UUID.randomUUID().toString();
        private final ByteArrayOutputStream body = new ByteArrayOutputStream();

        void field(String name, String value) {
            part("name=\"" + name + "\"", "text/plain;charset=UTF-8", value.getBytes(UTF_8));
        }

        void part(String parameters, String type, byte[] content) {
            text("--" + boundary + "\r\nContent-Disposition: form-data; " + parameters + "\r\n");
            text("Content-Type: " + type + "\r\nContent-Length: " + content.length + "\r\n\r\n");
            body.writeBytes(content);
            text("\r\n");
        }

        byte[] close() {
            text("--" + boundary + "--\r\n");
            return body.toByteArray();
        }

        private void text(String text) {
            body.writeBytes(text.getBytes(UTF_8));
        }
    }
}
