"""Debian's nginx with one worker, as a file store and as a reverse proxy."""

import os
import shutil
import uuid

from tests.benchmarks.clients import HTTP, filler
from tests.benchmarks.wire import CURVE, SUITE, check
from tests.benchmarks.world import Process, listens, scratch
from tests.support import needs
from tests.support.processes import free_port

CONFIG = """\
daemon off;
worker_processes 1;
pid {folder}/pid;
error_log {folder}/error.log;
events {{}}
http {{
  access_log {folder}/access.log;
  client_body_temp_path {folder}/files/body;
  proxy_temp_path {folder}/files/proxy;
  fastcgi_temp_path {folder}/files/fastcgi;
  scgi_temp_path {folder}/files/scgi;
  uwsgi_temp_path {folder}/files/uwsgi;
  client_max_body_size 0;
  client_body_buffer_size 256k;
  output_buffers 2 256k;
  keepalive_requests 1000000;

  ssl_protocols TLSv1.2;
  ssl_ciphers {suite};
  ssl_ecdh_curve {curve};
  ssl_session_cache off;
  ssl_session_tickets off;
  ssl_buffer_size 64k;

  server {{
    listen 127.0.0.1:{ports[kas]} ssl;
    ssl_certificate {world.server[0]};
    ssl_certificate_key {world.server[1]};
    ssl_client_certificate {world.ca};
    ssl_verify_client on;
    root {folder}/files;
    dav_methods PUT DELETE;
  }}

  upstream documents {{
    server 127.0.0.1:{world.backend_port};
    keepalive 32;
    keepalive_requests 1000000;
  }}
  server {{
    listen 127.0.0.1:{ports[gateway]} ssl;
    ssl_certificate {world.gateway_server[0]};
    ssl_certificate_key {world.gateway_server[1]};
    location /docv/ {{
      proxy_pass https://documents;
      proxy_http_version 1.1;
      proxy_set_header Connection "";
      proxy_request_buffering off;
      proxy_buffering off;
      proxy_buffer_size 256k;
      proxy_buffers 4 256k;
      proxy_ssl_certificate {world.gateway_client[0]};
      proxy_ssl_certificate_key {world.gateway_client[1]};
      proxy_ssl_trusted_certificate {world.ca};
      proxy_ssl_verify on;
      proxy_ssl_name {world.backend_name};
      proxy_ssl_session_reuse off;
    }}
  }}
}}
"""


class Nginx:
    name = "peer"

    def __init__(self, stack, world):
        program = needs.program("nginx")
        self.world, self.folder = world, scratch(stack, world.folder)
        self.ports = {"kas": free_port(), "gateway": free_port()}
        self.download_fields = {}
        (self.folder / "files").mkdir()
        if os.geteuid() == 0:
            shutil.chown(self.folder / "files", "nobody")
        file = self.folder / "nginx.conf"
        file.write_text(CONFIG.format(**vars(self), suite=SUITE, curve=CURVE))
        process = Process(stack, self.folder, program, "-c", file)
        self.roots = [process.wait_until(lambda: listens(self.ports["gateway"])).pid]

    def upload(self, client, size):
        path = f"/{uuid.uuid4()}"
        answer = client.call("PUT", path, {}, filler(size), size)
        check(answer.status == 201, answer)
        return path

    def remove(self, client, path):
        answer = client.call("DELETE", path, {})
        check(answer.status == 204, answer)

    def app(self):
        return HTTP.to(self.ports["gateway"], self.world.app_tls)
