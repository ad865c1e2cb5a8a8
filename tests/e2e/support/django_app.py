"""Usage: PORT DATABASE_PORT. A vendor's cloud: Django with djangorestframework-api-key, and one customer."""

import sys

import django
from django.conf import settings
from django.core.management import call_command

port, database_port = sys.argv[1:]
database = {"NAME": "postgres", "USER": "tollgate", "HOST": "127.0.0.1", "PORT": database_port}
settings.configure(
    SECRET_KEY="protects nothing",
    ALLOWED_HOSTS=["*"],
    ROOT_URLCONF=__name__,
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "rest_framework", "rest_framework_api_key"],
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", **database}},
)
django.setup()


def routes():
    """Models can be imported only once Django is set up."""
    from django.db import connection, models
    from django.http import HttpResponse
    from django.urls import path
    from rest_framework.decorators import api_view, permission_classes
    from rest_framework.response import Response
    from rest_framework_api_key.models import APIKey
    from rest_framework_api_key.permissions import HasAPIKey

    class Subscription(models.Model):
        slug = models.SlugField(primary_key=True)
        status = models.TextField()

        class Meta:
            app_label = "shop"

    call_command("migrate", verbosity=0)
    with connection.schema_editor() as editor:
        editor.create_model(Subscription)
    Subscription.objects.create(slug="acme", status="active")

    @api_view(["GET", "POST"])
    @permission_classes([HasAPIKey])
    def api(request):
        return Response({}, status=200 if Subscription.objects.get().status == "active" else 402)

    def manage(request, action, what):
        if action == "create":
            return HttpResponse(APIKey.objects.create_key(name=what)[1])
        if action == "revoke":
            APIKey.objects.filter(name=what).update(revoked=True)
        elif action == "delete":
            APIKey.objects.filter(name=what).delete()
        else:
            Subscription.objects.update(status=what)
        return HttpResponse()

    return [path("api/v1/ingest", api), path("api/v1/agent/heartbeat", api), path("manage/<action>/<what>", manage)]


urlpatterns = routes()
call_command("runserver", f"127.0.0.1:{port}", "--noreload")
