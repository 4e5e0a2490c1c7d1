"""Prints the status and the body of one HTTP/3 GET. Parameters: ADDRESS PORT HOST CA_FILE."""
import asyncio
import socket
import sys

from aioquic.asyncio import QuicConnectionProtocol
from aioquic.h3.connection import H3_ALPN, H3Connection
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection

address, port, host, ca_file = sys.argv[1:]


class Client(QuicConnectionProtocol):
    def __init__(self, quic):
        super().__init__(quic)
        self.http = H3Connection(quic)
        self.ended = asyncio.Event()

    def quic_event_received(self, event):
        for part in self.http.handle_event(event):
            if hasattr(part, 'headers'):
                print(dict(part.headers)[b':status'].decode())
            else:
                print(part.data.decode(), end='')
            if part.stream_ended:
                self.ended.set()


async def main():
    configuration = QuicConfiguration(is_client=True, alpn_protocols=H3_ALPN, server_name=host, cafile=ca_file)
    quic = QuicConnection(configuration=configuration)
    _, client = await asyncio.get_running_loop().create_datagram_endpoint(lambda: Client(quic), family=socket.AF_INET)
    client.connect((address, int(port)))
    await client.wait_connected()
    headers = {':method': 'GET', ':scheme': 'https', ':authority': host, ':path': '/over-quic'}
    encoded = [(name.encode(), value.encode()) for name, value in headers.items()]
    client.http.send_headers(quic.get_next_available_stream_id(), encoded, end_stream=True)
    client.transmit()
    await client.ended.wait()


asyncio.run(asyncio.wait_for(main(), 20))
